"""Chooses the transform that a config describes."""

from typing import Any

import apache_beam as beam

from neardistinct import transforms
from neardistinct.pipelines.config import Config
from neardistinct.pipelines.errors import UserError


def counting_transform(config: Config, dim: int | None, max_delay: float = 0) -> "beam.PTransform[Any, Any]":
    """A transform from `SourceBatch`es to `Outputs`."""
    family: Any
    windowing: dict[str, Any]
    if config.last_rows:
        family, windowing = transforms.LastRowsDistinct, {"rows": config.last_rows, "every": config.every}
    elif config.window and config.every:
        family, windowing = transforms.SlidingDistinct, {"size": config.window, "every": config.every}
    elif config.every:
        family = transforms.RunningDistinct
        windowing = {"every": config.every, "idle_expiry": config.idle_expiry}
    else:
        family, windowing = transforms.NearDistinct, {"window": config.window}
    options = {
        "dim": dim,
        "max_delay": max_delay,
        "metric": config.metric,
        "method": config.method,
        "capacity": config.capacity,
        "error": config.error,
        "projection": config.projection,
        "seed": config.seed,
        "representative": config.representative,
        "sample": config.sample,
        "replace": config.replace,
        "confidence": config.confidence,
        "keep_sketch": config.save_sketches is not None,
    }
    given = {name: value for name, value in (windowing | options).items() if value is not None}
    try:
        transform = (family.PerKey if config.key else family.Globally)(config.alpha, **given)
    except (TypeError, ValueError) as error:
        raise UserError(str(error)) from None
    with_dead_letters: beam.PTransform[Any, Any] = transform.with_dead_letters()
    return with_dead_letters
