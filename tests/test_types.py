"""What mypy makes of a user's program."""

import os
import re
import subprocess
import sys

from tests.support import ROOT

PROGRAM = """
from typing import Any, assert_type

from apache_beam import PCollection

from neardistinct.pipelines.streams import ReadTopic, RowParser, SourceRows, json_fields
from neardistinct.sketches import DistinctSketch
from neardistinct.transforms import NearDistinct, Outputs, Result, SlidingDistinct, SourceBatch

rows: PCollection[Any]
count = SlidingDistinct.PerKey(1, size=60, every=10, metric="cosine", method="grid", dim=3)
assert_type(count.expand(rows), PCollection[Result])
assert_type(count.with_dead_letters().expand(rows), Outputs)
assert_type(json_fields(["x"], time="t"), RowParser)
read: SourceRows
assert_type(read.batches, PCollection[SourceBatch])

NearDistinct.Globally(1, capacty=5)  # wrong
NearDistinct.Globally(1, capacity="5")  # wrong
NearDistinct.Globally(1, metric="cosin")  # wrong
NearDistinct.PerKey(1, representative="last")  # wrong
NearDistinct.Globaly(1)  # wrong
DistinctSketch(1, method="last_seen")  # wrong
json_fields(["x"], timezone="UTC")  # wrong
ReadTopic("kafka://a:1/b", ["x"])  # wrong
"""


def test_mistakes_are_caught_and_results_have_their_types(tmp_path):
    (tmp_path / "neardistinct").mkdir()
    for package in ("sketches", "dedupe", "transforms", "pipelines"):
        (tmp_path / "neardistinct" / package).symlink_to(ROOT / package)
    (tmp_path / "program.py").write_text(PROGRAM)
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", "--follow-imports=silent", "program.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    refused = set(map(int, re.findall(r"^program.py:(\d+): error", checked.stdout, re.MULTILINE)))
    wrong = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert refused == wrong, checked.stdout
