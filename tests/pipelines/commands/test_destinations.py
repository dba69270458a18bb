"""Where the command writes: folders with odd names, files that exist, and full disks."""

import codecs
import errno
import json
import os
import stat
import subprocess
import sys
import tempfile

import apache_beam as beam
import pytest

from neardistinct.pipelines import filesystems
from neardistinct.pipelines.commands import run_bounded, run_stream
from neardistinct.pipelines.errors import UserError
from neardistinct.pipelines.output.spool import Spool
from neardistinct.pipelines.streams import WriteOutput
from neardistinct.pipelines.streams.sinks import STDOUT, Destination
from neardistinct.transforms import NearDistinct, NearOverlap

JOB = "run --input a.csv --columns x --alpha 1 --format jsonl"
SETTINGS = "input: a.csv\ncolumns: x\nalpha: 1\n"
odd_names = pytest.mark.parametrize("name", ["tmp[1]", "tmp*", "tmp?", "tmp[!a]"])
needs_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")


@pytest.fixture(autouse=True)
def _rows(folder):
    (folder / "a.csv").write_text("x\n0\n0.5\n9\n")


@odd_names
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_temporary_folder_is_not_a_glob(command, folder, monkeypatch, name, is_shared):
    (folder / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder / name))
    monkeypatch.setattr(run_bounded.beam_options, "has_local_workers", lambda _: not is_shared)
    ended = command(JOB, "--temp_location", name)
    assert ([one["estimate"] for one in ended.results], ended.err) == ([2], "3 rows read, 0 rejected.\n")
    assert os.listdir(name) == []


def test_a_spool_in_an_odd_folder_deletes_the_runs_that_it_has_merged(folder):
    spool = Spool(str(folder / "tmp[1]" / "lines"))
    for number in range(150):
        spool.add_run([(number,)])
    assert list(spool) == [(number,) for number in range(150)]
    assert len(spool.runs()) == 51


@odd_names
def test_a_jobs_own_folder_is_not_a_glob(command, folder, name):
    for place, rows in ((name, "x\n0\n"), ("tmp1", "x\n50\n60\n")):
        (folder / place).mkdir()
        (folder / place / "a.csv").write_text(rows)
    (folder / name / "job.yaml").write_text(SETTINGS.replace("a.csv", "'*.csv'"))
    assert command(f"run {name}/job.yaml --format jsonl").results[0]["estimate"] == 1
    (folder / name / "a.csv").unlink()
    (folder / name / "job.yaml").write_text(SETTINGS)
    assert "No file matches" in command(f"run {name}/job.yaml").refusal


@odd_names
def test_a_folder_of_sketches_is_not_a_glob(command, folder, name):
    assert command(JOB, "--save-sketches", name).status == 0
    assert command(JOB, "--save-sketches tmp1").status == 0
    for sketches in (name, f"{name}/*.sketch"):
        assert command("merge", sketches).err == "1 sketch of 3 rows merged.\n"


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize(
    "job",
    [
        "run job.yaml --output",
        "run job.yaml --rejects",
        "run job.yaml --report",
        "calibrate job.yaml --report",
        "run job.yaml --input kafka://127.0.0.1:1/rows --window 1m --late",
    ],
)
def test_no_output_replaces_the_jobs_file(command, folder, monkeypatch, job, link):
    monkeypatch.setattr(
        type(run_stream.topic_at("kafka://127.0.0.1:1/rows", {})), "check", lambda *_, **__: 0
    )
    monkeypatch.setattr(run_stream, "build", lambda _: pytest.fail("the stream would start"))
    (folder / "job.yaml").write_text(SETTINGS)
    if link:
        link("job.yaml", "other")
    assert "the job's file" in command(job, "other" if link else "./job.yaml").refusal
    assert (folder / "job.yaml").read_text() == SETTINGS


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o444, 0o666])
def test_an_output_keeps_its_mode(command, folder, mode):
    names = ["out.jsonl.gz", "rejects", "report"]
    for name in names:
        (folder / name).touch()
        os.chmod(name, mode)
        os.utime(name, (0, 0))
    assert command(JOB, "--output {} --rejects {} --report {}".format(*names)).status == 0
    assert [(mode_of(name), os.path.getmtime(name) > 0) for name in names] == [(mode, True)] * 3


def test_the_draft_of_a_private_file_is_private(folder):
    (folder / "out").touch(0o600)
    with filesystems.whole_file("out"):
        assert [mode_of(draft) for draft in folder.glob(".neardistinct-*")] == [0o600]


def refused(*_):
    raise PermissionError


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
@pytest.mark.parametrize(("chown", "kept"), [(os.chown, (123, 456, 0o640)), (refused, (0, 0, 0o600))])
def test_an_output_keeps_its_owner_or_else_its_group_loses_its_rights(folder, monkeypatch, chown, kept):
    (folder / "out").touch(0o640)
    os.chown("out", 123, 456)
    monkeypatch.setattr(os, "chown", chown)
    filesystems.write_whole("out", [b"new"])
    assert (os.stat("out").st_uid, os.stat("out").st_gid, mode_of("out")) == kept


@needs_full_device
def test_a_full_disk_under_standard_output_is_one_message():
    with open("/dev/full", "w") as full:
        line = [sys.executable, "-m", "neardistinct.pipelines", *JOB.split()]
        ended = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert ended.returncode == 2
    assert ended.stderr.endswith("output: No space left on device. Make room, or write elsewhere.\n")
    assert "Traceback" not in ended.stderr


@needs_full_device
@pytest.mark.parametrize("address", [STDOUT, "/dev/full"])
def test_a_full_disk_under_a_stream_is_named(monkeypatch, address):
    with open("/dev/full", "wb", buffering=0) as full:
        monkeypatch.setattr(sys, "stdout", codecs.getwriter("utf-8")(full))
        with pytest.raises(UserError, match=r"No space left on device\. Make room"):
            Destination(address).write([("", "line")])


@pytest.mark.parametrize("job", [JOB, "calibrate --input /dev/null", "compile"])
@pytest.mark.parametrize("step", ["tempfile.mkdtemp", "apache_beam.io.filesystems.FileSystems.create"])
def test_a_full_temporary_folder_is_named(command, monkeypatch, job, step):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(step, full)
    assert "No space left on device. Make room in the temporary folder" in command(job).refusal


@pytest.mark.parametrize("overlap", [False, True])
def test_results_of_two_passes_are_written_as_json_and_as_a_table(folder, overlap):
    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = pipeline | beam.Create([[0], [0], [9]])
        if overlap:
            others = pipeline | "Others" >> beam.Create([[9]])
            results = (rows, others) | NearOverlap.Globally(1, dim=1, top=1)
        else:
            results = rows | NearDistinct.Globally(1, dim=1, top=1)
        _ = results | "Json" >> WriteOutput("out.jsonl")
        _ = results | "Table" >> WriteOutput("out.txt", table=True)

    written = json.loads((folder / "out.jsonl").read_text())
    assert (written["estimate"], written["top"][0]["size"], "shared" in written) == (2, 2, overlap)
    table = (folder / "out.txt").read_text()
    assert table.split()[:2] == ["2", "exact"]
    assert table.count("exact") == (3 if overlap else 1)
    assert table.count("The largest groups") == 1
