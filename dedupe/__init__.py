"""Says which rows are near-duplicates of which, and never drops a row that is like nothing kept."""

from neardistinct.dedupe.deduplicator import Deduplicator
from neardistinct.dedupe.labels import Labels
from neardistinct.dedupe.one_call import deduplicate
from neardistinct.dedupe.result import Deduplicated

__all__ = ["Deduplicated", "Deduplicator", "Labels", "deduplicate"]
