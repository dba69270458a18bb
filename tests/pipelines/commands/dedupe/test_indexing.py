import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from neardistinct.dedupe import Deduplicator
from neardistinct.dedupe.index.folder import IndexFolder
from tests.dedupe import brute_force as brute

JOB = "dedupe --columns x,y --alpha 0.13 --index seen"
# The command, in a process that kills itself just before the index would change.
KILLED = """
import os, pathlib, sys
from neardistinct.pipelines import cli
pathlib.Path.replace = lambda *paths: os.kill(os.getpid(), 9)
cli.main(sys.argv[1:])
"""


@pytest.fixture
def rows(folder):
    frame = pd.DataFrame(brute.wandering(900, 2, 0.1, np.random.default_rng(0)), columns=["x", "y"])
    frame["t"], frame["code"] = 1_700_000_000 + np.arange(900), [f"{row:04}" for row in range(900)]
    for week in range(3):
        frame[300 * week : 300 * (week + 1)].to_csv(f"week{week}.csv", index=False)
    return frame


def files_in(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


@pytest.mark.parametrize("flags", ["", "--id code", "--time t --within 100s"])
def test_weeks_are_judged_as_one_input_and_any_run_can_be_repeated(flags, rows, command, folder):
    matrix, times = brute.distances(rows[["x", "y"]], rows[["x", "y"]], "euclidean"), (rows.t.to_numpy(),) * 2
    groups = brute.greedy(brute.covering(matrix, 0.13, None, times, 100 if "--within" in flags else None))
    for week in range(3):
        assert (
            command(JOB, flags, f"--input week{week}.csv --labelled {week}.parquet --report r.html").status
            == 0
        )
        os.rename(f"week{week}.csv", f"moved{week}.csv")

    labels = pd.concat(pd.read_parquet(f"{week}.parquet") for week in range(3))
    assert labels.group_id.tolist() == (rows.code[groups] if "--id" in flags else groups).tolist()
    assert labels.group_size[600:].tolist() == np.bincount(groups)[groups[600:]].tolist()
    assert (Deduplicator.open("seen").remembered < len(set(groups))) == ("--within" in flags)
    before = files_in(folder / "seen")
    for week in (2, 0, 1):
        assert (
            "this very input already"
            in command(JOB, flags, f"--input moved{week}.csv --labelled again.parquet").err
        )
        assert (folder / "again.parquet").read_bytes() == (folder / f"{week}.parquet").read_bytes()
    assert files_in(folder / "seen") == before


def test_new_content_under_the_same_name_is_a_new_run(rows, command):
    assert command(JOB, "--input week0.csv").status == 0
    rows[:299].to_csv("week0.csv", index=False)

    assert command(JOB, "--input week0.csv --format jsonl").results[0]["kept"] == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--alpha 0.2", "made with --alpha 0.13, and this run has --alpha 0.2."),
        ("--metric cosine", "--metric euclidean, and this run has --metric cosine."),
        ("--columns x", "--dim 2, and this run has --dim 1."),
        ("--scale 1,2", "no --scale, and this run has --scale 1,2."),
        ("--time t --within 1m", "no --within, and this run has --within 60s."),
        ("--seed 1", "--seed 0, and this run has --seed 1."),
        ("--key code", "no --key, and this run has --key."),
        ("--id code", "no --id, and this run has --id."),
    ],
)
def test_other_settings_are_refused_with_both_named(flags, message, rows, command, folder):
    command(JOB, "--input week0.csv")
    before = files_in(folder / "seen")

    assert message in command(JOB, "--input week0.csv", flags).refusal
    assert files_in(folder / "seen") == before


def test_a_week_with_no_rows_comes_first_or_later(rows, command, folder):
    (folder / "none.csv").write_text("x,y\n")
    (folder / "nothing.jsonl").write_text("")

    for name in ("none.csv", "week0.csv", "nothing.jsonl", "week1.csv"):
        assert command(JOB, "--output k.csv --input", name).status == 0
    assert Deduplicator.open("seen").rows == 600


def test_the_command_and_python_share_an_index(rows, command):
    first = command(JOB, "--input week0.csv --format jsonl").results
    seen = Deduplicator.open("seen")
    assert seen.update(rows[["x", "y"]][:600]).is_duplicate[:300].all()
    seen.save("seen")

    assert command(JOB, "--input week1.csv --format jsonl").results[0]["kept"] == 0
    assert command(JOB, "--input week0.csv --format jsonl").results == first


def test_damage_is_named_and_nothing_is_written(rows, command, folder):
    command(JOB, "--input week0.csv")
    shutil.move(folder / "seen", folder / "good")
    for name in files_in(folder / "good"):
        shutil.copytree(folder / "good", folder / "seen", dirs_exist_ok=True)
        (folder / "seen" / name).write_bytes((folder / "good" / name).read_bytes()[:-1])

        assert (
            "Cannot use the index seen: the saved bytes are damaged"
            in command(JOB, "--input week0.csv --output k.csv").refusal
        )
        assert not (folder / "k.csv").exists()


def test_a_killed_run_leaves_the_index_as_it_was_and_two_runs_take_turns(rows, command, folder):
    command(JOB, "--input week0.csv")
    shutil.copytree("seen", "alone")
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, *JOB.split(), "--input=week1.csv"], capture_output=True
    )
    assert (killed.returncode, Deduplicator.open("seen").rows) == (-signal.SIGKILL, 300)

    program = [sys.executable, "-m", "neardistinct.pipelines", *JOB.split()]
    with IndexFolder("seen").locked(to_write=True):
        runs = [
            subprocess.Popen(
                [*program, f"--input=week{week}.csv", f"--output={week}.csv"],
                stderr=subprocess.PIPE,
                text=True,
            )
            for week in (1, 2)
        ]
        assert all(any("Waiting for another run" in line for line in run.stderr) for run in runs)
    assert [(run.communicate(), run.returncode)[1] for run in runs] == [0, 0]

    kept = pd.concat(map(pd.read_csv, ["1.csv", "2.csv"]))[["x", "y"]]
    assert brute.distances(kept, kept, "euclidean")[np.triu_indices(len(kept), 1)].min() > 0.13
    seen = Deduplicator.open("seen")
    assert (seen.rows, seen.remembered) == (900, Deduplicator.open("alone").remembered + len(kept))
