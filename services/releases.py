"""Earlier releases, from this repository's history, to run beside today's code."""

import subprocess
from pathlib import Path

from services.server import NotInstalledError

# The commit that wrote each format version.
COMMITS = {1: "b15763118763d4a392dc3a338011b4ad7e886a20", 2: "787bcbb850aa3066306b43d256c9efd6c3a302d9"}
_ROOT = Path(__file__).resolve().parents[1]


def release(version: int) -> Path:
    """A folder for PYTHONPATH. It is kept, and with it the kernels that the release compiles."""
    folder = _ROOT / ".cache" / "releases" / COMMITS[version]
    if not (folder / "complete").exists():
        archive = [
            "git",
            "archive",
            "--prefix=neardistinct/",
            COMMITS[version],
            "sketches",
            "transforms",
            "pipelines",
        ]
        packed = subprocess.run(archive, cwd=_ROOT, capture_output=True)
        if packed.returncode:
            raise NotInstalledError(f"The commit {COMMITS[version]} is needed: fetch the whole history.")
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "--extract"], input=packed.stdout, cwd=folder, check=True)
        (folder / "complete").touch()
    return folder
