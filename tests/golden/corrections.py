"""Releases up to 0.2.0 let a count exceed the rows. That is all that may differ in what they answered."""

import pytest


def capped(before, now):
    """An old answer of any JSON shape, with each count limited to the whole number that ends today's."""
    if isinstance(before, list) and isinstance(now, list) and len(before) == len(now):
        return list(map(capped, before, now))
    if not (isinstance(before, dict) and "upper" in before and now["upper"] < before["upper"]):
        return before
    name, rows = "value" if "value" in before else "estimate", round(now["upper"])
    lower = before["lower"] * min(1, rows / before[name])
    return before | {name: min(before[name], rows), "lower": pytest.approx(lower), "upper": rows}
