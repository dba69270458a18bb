"""The job's counters of rows."""

import apache_beam as beam

from neardistinct.transforms.elements import METRICS_NAMESPACE

LATE_ROWS = beam.metrics.Metrics.counter(METRICS_NAMESPACE, "late_rows")
_ROWS = beam.metrics.Metrics.counter(METRICS_NAMESPACE, "rows")
_REJECTED_ROWS = beam.metrics.Metrics.counter(METRICS_NAMESPACE, "rejected_rows")


def count_rows(valid: int, rejected: int) -> None:
    _ROWS.inc(valid + rejected)
    _REJECTED_ROWS.inc(rejected)
