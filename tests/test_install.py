"""The command runs outside the checkout, installed from a wheel and from a git URL."""

import json
import os
import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.support import ROOT

OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]


def call(*words, **options):
    ended = subprocess.run(words, capture_output=True, text=True, timeout=300, **options)
    assert ended.returncode == 0, ended.stderr
    return ended


def lend_compiled_kernels(installed):
    """Spares the run from compiling what the checkout already has. Numba goes by the sources' times."""
    for module in installed.rglob("*.py"):
        original = ROOT / module.relative_to(installed)
        shutil.copystat(original, module)
        for cached in original.parent.glob(f"__pycache__/{module.stem}.*.nb?"):
            shutil.copy(cached, module.parent / "__pycache__")


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A new git repository of the files that a build reads."""
    copy = tmp_path_factory.mktemp("repository")
    for name in ("sketches", "dedupe", "transforms", "pipelines"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    # Nothing lists the folders, so one that is added later must get into the wheel too.
    (copy / "sketches/grid/added").mkdir()
    (copy / "sketches/grid/added/later.py").write_text("")
    isolated = {"PATH": os.environ["PATH"], "HOME": str(copy)}
    for step in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m copy"):
        call("git", *step.split(), cwd=copy, env=isolated)
    return copy


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """An environment with our dependencies. A path in a .pth file does not bring the editable install."""
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder, symlinks=True)
    packages = next(folder.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command_runs(repository, home, tmp_path, source):
    python, packages = home / "bin/python", next(home.glob("lib/*/site-packages"))
    for installed in [*packages.glob("neardistinct*"), home / "bin/neardistinct"]:
        shutil.rmtree(installed) if installed.is_dir() else installed.unlink(missing_ok=True)
    if source == "wheel":
        call(python, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, repository)
        [requirement] = tmp_path.glob("*.whl")
    else:
        requirement = f"git+{repository.as_uri()}"
    call(python, "-m", "pip", "install", *OFFLINE, "--ignore-installed", requirement)
    assert {path.name.split("-")[0] for path in packages.iterdir()} == {"neardistinct", "dependencies.pth"}
    sources = {path.relative_to(repository) for path in repository.glob("[sdtp]*/**/*.py")}
    assert {path.relative_to(packages / "neardistinct") for path in packages.rglob("*.py")} == sources
    shutil.rmtree(packages / "neardistinct/sketches/grid/added")
    where = call(python, "-c", "import neardistinct.pipelines as p; print(p.__file__)", cwd=tmp_path)
    assert Path(where.stdout).is_relative_to(packages)

    lend_compiled_kernels(packages / "neardistinct")
    (tmp_path / "a.csv").write_text("x,y\n0,0\n0,0.5\n7,7\n")
    job = "run --input a.csv --columns x,y --alpha 1 --format jsonl"
    ended = call(home / "bin/neardistinct", *job.split(), cwd=tmp_path)
    assert json.loads(ended.stdout)["estimate"] == 2
    assert [
        line for line in ended.stderr.splitlines() if "so far" not in line and "compiling" not in line
    ] == ["3 rows read, 0 rejected."]
