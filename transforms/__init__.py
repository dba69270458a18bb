"""Apache Beam transforms that count and sample the distinct things among near-duplicates."""

from neardistinct.transforms.combiners import NearDistinctFn
from neardistinct.transforms.counting import LastRowsDistinct, NearDistinct, RunningDistinct, SlidingDistinct
from neardistinct.transforms.elements import DeadLetter, Outputs, Result, Sampled
from neardistinct.transforms.merging import MergeSketches

__all__ = [
    "DeadLetter",
    "LastRowsDistinct",
    "MergeSketches",
    "NearDistinct",
    "NearDistinctFn",
    "Outputs",
    "Result",
    "RunningDistinct",
    "Sampled",
    "SlidingDistinct",
]
