"""Flink and Prism."""

import json
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

from services.server import HOST, Server, free_port, installed, java, wait_for


def prism_flags() -> list[str]:
    """Beam's flags for a job on Prism. Beam starts the binary and stops it when Python exits."""
    # Without the experiment, Prism splits a slow bundle that holds timers, and they fire twice.
    location = installed("prism") / "prism"
    return ["--runner=PrismRunner", f"--prism_location={location}", "--experiments=prism_disable_sdf_split"]


class Flink(Server):
    """Beam's job server with Flink inside it. A cancelled job runs on, so use one for each endless job."""

    def __init__(
        self, folder: Path, port: int | None = None, restore_from: Path | None = None, for_long: bool = False
    ) -> None:
        super().__init__(folder, port)
        # Java's optimizing compiler pays only in a long run, and slows the start.
        self._compiler = [] if for_long else ["-XX:TieredStopAtLevel=1"]
        self._rest_port = free_port()
        settings = {
            "rest.port": self._rest_port,
            "rest.bind-port": self._rest_port,
            "rest.address": HOST,
            "rest.bind-address": HOST,
            "jobmanager.bind-host": HOST,
            "taskmanager.bind-host": HOST,
            "taskmanager.host": HOST,
            "io.tmp.dirs": folder,
            "state.checkpoints.dir": (folder / "checkpoints").resolve().as_uri(),
            "execution.checkpointing.externalized-checkpoint-retention": "RETAIN_ON_CANCELLATION",
        }
        if restore_from:
            settings["execution.savepoint.path"] = restore_from.resolve().as_uri()
        (folder / "flink-conf.yaml").write_text("".join(f"{k}: {v}\n" for k, v in settings.items()))

    def command(self) -> list[str]:
        opens = [f"--add-opens=java.base/java.{package}=ALL-UNNAMED" for package in ("lang", "nio", "util")]
        return [
            *java("flink", "-Xmx1g", f"-Djava.io.tmpdir={self.folder}", *opens, *self._compiler),
            "org.apache.beam.runners.flink.FlinkJobServerDriver",
            "--flink-master=[local]",
            f"--flink-conf-dir={self.folder}",
            f"--job-host={HOST}",
            f"--job-port={self.port}",
            "--artifact-port=0",
            "--expansion-port=0",
        ]

    @property
    def flags(self) -> list[str]:
        """Beam's flags for a job on this server, with its Python code in the submitting process."""
        return ["--runner=PortableRunner", f"--job_endpoint={self.address}", "--environment_type=LOOPBACK"]

    def last_checkpoint(self) -> Path | None:
        """The folder of the newest complete checkpoint."""
        complete = [metadata.parent for metadata in self.folder.glob("checkpoints/*/chk-*/_metadata")]
        return max(complete, key=lambda folder: int(folder.name.removeprefix("chk-")), default=None)

    def checkpoint(self) -> Path:
        """Takes a checkpoint now, and returns its folder."""
        before = self.last_checkpoint()
        [job] = self._rest("jobs")["jobs"]
        self._rest(f"jobs/{job['id']}/checkpoints", body=b"{}")
        return wait_for(lambda: ((last := self.last_checkpoint()) != before and last) or None, "a checkpoint")

    def _rest(self, path: str, body: bytes | None = None) -> Any:
        """Asks Flink's REST API, which is up while a job runs."""
        request = Request(
            f"http://{HOST}:{self._rest_port}/{path}", body, {"Content-Type": "application/json"}
        )
        with build_opener(ProxyHandler({})).open(request, timeout=60) as reply:
            return json.load(reply)
