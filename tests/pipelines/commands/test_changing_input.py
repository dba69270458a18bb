"""An input that changes while a job reads it."""

import gzip
import os

import pytest

from neardistinct.pipelines.commands import calibrate, run_bounded
from neardistinct.pipelines.files import versions

ROWS = "x\n" + "".join(f"{row * 10}\n" for row in range(100, 200))
JOB = "run --input a.csv --columns x --alpha 1 --format jsonl"


@pytest.fixture
def meanwhile(folder, monkeypatch):
    """Writes the inputs, and has a file changed once the job has had its first look at them."""
    for name in ("a.csv", "b.csv"):
        (folder / name).write_text(ROWS)
        os.utime(folder / name, (0, 0))

    def arrange(change, name="a.csv"):
        for module, step in ((run_bounded, "reporting"), (calibrate, "calibrate_batches")):

            def after_the_change(*arguments, step=getattr(module, step), **options):
                change(folder / name)
                return step(*arguments, **options)

            monkeypatch.setattr(module, step, after_the_change)

    return arrange


def rename_over(path):
    path.with_name("new").write_text(ROWS + "5\n")
    path.with_name("new").replace(path)


def rewrite(path):
    path.write_text(ROWS.replace("1500", "1510"))


def rewrite_with_the_old_time(path):
    rewrite(path)
    os.utime(path, (0, 0))


def append(path, text="5\n"):
    with path.open("a") as file:
        file.write(text)


CHANGES = {
    "renamed over": (rename_over, "was replaced"),
    "same size": (rewrite, "was replaced"),
    "same size and time": (rewrite_with_the_old_time, "was replaced"),
    "same bytes": (lambda path: path.write_text(ROWS), "was replaced"),
    "longer": (lambda path: (rewrite(path), append(path)), "was replaced"),
    "truncated": (lambda path: os.truncate(path, 102), "was cut short"),
    "deleted": (os.remove, "was deleted"),
    "unreadable": (lambda path: path.write_bytes(b"PAR1" * 999), "was replaced"),
}


@pytest.mark.parametrize(("change", "said"), CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize(
    ("job", "name"),
    [
        (f"{JOB} --output out --rejects rejects --save-sketches saved", "a.csv"),
        (f"{JOB} --against b.csv", "b.csv"),
        ("run --input a.csv b.csv --input-format documents --metric jaccard --alpha 0.5", "b.csv"),
        ("calibrate --input a.csv --columns x --report out", "a.csv"),
    ],
    ids=["run", "against", "documents", "calibrate"],
)
def test_a_changed_file_is_named_and_nothing_is_delivered(
    command, folder, meanwhile, change, said, job, name
):
    meanwhile(change, name)
    assert f"neardistinct: {name} {said}" in command(job).refusal
    assert set(os.listdir(folder)) <= {"a.csv", "b.csv"}


@pytest.mark.parametrize(("flags", "name", "count"), [("", "a.csv", 101), ("--against b.csv", "b.csv", 100)])
def test_a_log_that_is_read_once_may_grow(command, meanwhile, flags, name, count):
    meanwhile(append, name)
    ended = command(JOB, flags)
    assert ended.results[0]["estimate"] == count
    assert f"warning: {name} grew during the run" in ended.err


@pytest.mark.parametrize("job", [f"{JOB} --top 1", f"{JOB} --against b.csv", "calibrate --input a.csv"])
def test_a_log_that_is_read_twice_may_not_grow(command, meanwhile, job):
    meanwhile(append)
    assert "a.csv grew during the run, and this job reads it more than once" in command(job).refusal


def test_growth_is_named_when_the_reading_fails(command, folder, meanwhile):
    (folder / "a.csv").write_bytes(whole := gzip.compress(ROWS.encode()))
    meanwhile(lambda path: path.write_bytes(whole + whole[:-20]))
    refusal = command(JOB).refusal
    assert "Cannot read a.csv" in refusal
    assert "a.csv grew during the run, which may be why" in refusal


def test_a_new_mode_or_link_is_no_change(command, meanwhile):
    meanwhile(lambda path: (path.chmod(0o600), os.link(path, "link")))
    assert command(JOB, "--top 1").err == "100 rows read, 0 rejected.\n"


@pytest.mark.parametrize(("edit", "status"), [(("", ""), 0), (("1000", "1001"), 2), (("1990", "1991"), 2)])
def test_a_large_log_is_known_by_some_blocks_and_its_end(command, meanwhile, monkeypatch, edit, status):
    monkeypatch.setattr(versions, "_BLOCK_BYTES", 16)
    monkeypatch.setattr(versions, "_HASHED_BYTES", 64)
    meanwhile(lambda path: path.write_text(ROWS.replace(*edit) + "5\n"))
    assert command(JOB).status == status
