"""Saves results' sketches, under names that only a repeat of the same run has.

A name is SOURCE_KEY_WINDOW_RESULT-RUN.sketch, where RESULT and RUN are digests. RUN comes from the run's
settings and input, and not from the sketch, whose bytes depend on the order in which workers finish.
"""

import hashlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, Self

from apache_beam.io.filesystems import FileSystems

from neardistinct.pipelines import filesystems
from neardistinct.pipelines.config import Counting, Input
from neardistinct.pipelines.config.parts import changed_settings
from neardistinct.pipelines.errors import UserError, writing
from neardistinct.pipelines.output.results import result_key
from neardistinct.transforms.as_text import json_text, rfc3339
from neardistinct.transforms.findings import AnyResult

_RUN_IN_NAME = re.compile(r"-([0-9a-f]{16})\.(?:sketch|txt)$")
_UNFINISHED = b"A run is saving its sketches here, or was stopped while it did. Repeat the run.\n"


@dataclass(frozen=True)
class SketchSet:
    """The sketches that one run saves in `folder`. `source` starts their names, and `run` ends them."""

    folder: str
    source: str
    run: str

    @classmethod
    def of_run(cls, folder: str, source: Input, counting: Counting, content: Any) -> Self:
        """`content` identifies the rows, as tomorrow's file may have today's name. It must fit in JSON."""
        name = PurePath(source.addresses[0]).name.split(".")[0]
        reading = changed_settings(
            source, without={"addresses", "against", "against_columns", "has_chosen_units"}
        )
        # These shape only the answer, except that asking for any groups makes a sketch keep records.
        sketching = changed_settings(counting, without={"confidence", "replace", "sample", "top"})
        asked = [bool(counting.sample), bool(counting.top), bool(source.against)]
        return cls(folder, name, digest(json_text([name, reading, sketching, asked, content]).encode()))

    def save(self, result: AnyResult) -> None:
        assert result.sketch is not None
        parts = (self.source, result.key, rfc3339(result.window_start or result.window_end), result.last_row)
        words = (
            re.sub(r"[^A-Za-z0-9-]", "", str(part))[:40].strip("-") for part in parts if part is not None
        )
        name = "_".join([*filter(None, words), digest(result_key(result).encode())])
        filesystems.write_whole(FileSystems.join(self.folder, f"{name}-{self.run}.sketch"), [result.sketch])

    def save_all(self, results: Iterable[AnyResult]) -> None:
        """Files appear one by one, so a marker lies beside them until the last is written."""
        marker = _marker(self.folder, self.run)
        filesystems.write_whole(marker, [_UNFINISHED])
        for result in results:
            self.save(result)
        with writing(marker):
            filesystems.delete([marker])


def check_finished(paths: Iterable[str]) -> None:
    """Refuses sketches of a run that did not save them all."""
    found = ((os.path.dirname(path), _RUN_IN_NAME.search(path)) for path in map(filesystems.identity, paths))
    for folder, run in dict.fromkeys((folder, name[1]) for folder, name in found if name):
        if FileSystems.exists(_marker(folder, run)):
            raise UserError(
                f"A run has not finished saving its sketches in {folder}, so some may be missing. "
                f"Wait for it, repeat it, or delete the files there that have {run} in their names."
            )


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _marker(folder: str, run: str) -> str:
    return str(FileSystems.join(folder, f"unfinished-{run}.txt"))
