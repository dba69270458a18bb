import pytest

from neardistinct.sketches import DistinctSketch, SlidingSketch
from tests.support import ROOT

PLACES = ROOT / "configs/places.yaml"


def test_saved_hours_and_regions_merge_into_the_whole_files_answer(command, folder):
    job = ("run", PLACES, "--capacity 16 --time time --format jsonl")
    whole = command(*job).results
    assert not whole[0]["exact"]
    for _ in range(2):
        parts = command(*job, "--sample 0 --key region --window 1h --save-sketches hours").results
    assert len(list((folder / "hours").glob("sightings_*_2024-05-01T*.sketch"))) == len(parts) == 12

    merged = command("merge hours --sample 5 --format jsonl --save-sketches day")
    assert (merged.results, merged.err) == (whole, "12 sketches of 360 rows merged.\n")
    assert command("merge day/*.sketch --sample 5 --format jsonl").results == whole


def test_a_new_file_of_the_same_name_keeps_the_old_sketch(command, folder):
    for x in (1, 5):
        (folder / "today.csv").write_text(f"x\n{x}\n")
        assert command("run --input today.csv --alpha 1 --save-sketches saved").status == 0
    assert command("merge saved --format jsonl").results[0]["estimate"] == 2


def saved(kind=DistinctSketch, alpha=1, **options):
    sketch = kind(alpha, **options)
    sketch.update([[1.0, 2.0]])
    return sketch.to_bytes()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: saved(alpha=2), "alpha"),
        (lambda: saved(method="last-seen"), "last-seen"),
        (lambda: saved(SlidingSketch, last_rows=5), "sliding"),
        (lambda: saved()[:-3], "damaged"),
        (lambda: b"x,y\n", "is not a sketch"),
    ],
)
def test_what_cannot_merge_is_refused_by_name(command, folder, make, message):
    (folder / "a.sketch").write_bytes(saved())
    (folder / "b.sketch").write_bytes(make())
    refusal = command("merge a.sketch b.sketch").refusal
    assert "b.sketch" in refusal
    assert message in refusal.lower()


def test_a_sketch_that_cannot_merge_is_saved_with_a_warning(command, folder):
    assert "`merge` will not take" in command("run", PLACES, "--last-rows 5 --save-sketches saved").err
    [path] = (folder / "saved").iterdir()
    assert SlidingSketch.from_bytes(path.read_bytes()).rows == 360


def test_a_sample_that_the_sketches_cannot_fill_is_said_to_be_short(command, folder):
    sketch = DistinctSketch(1, capacity=16)
    sketch.update([[10.0 * thing] for thing in range(500)], records=range(500))
    (folder / "a.sketch").write_bytes(sketch.to_bytes())
    [result] = command("merge a.sketch --sample 100 --format jsonl").results
    [warning] = result["warnings"]
    assert warning.startswith(f"the sample has {len(result['sample'])} groups, not 100")
