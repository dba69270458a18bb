"""Kafka on Flink: rows a second beside two peers, the delay of results, and state over a long run.

    python -m benchmarks.streaming [speed] [live] [formats]

Each job has a fresh Flink, and runs in a process of its own, which is also its Python worker. Linux only.
"""

import argparse
import functools
import gc
import io
import json
import multiprocessing
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import apache_beam as beam
import fastavro
import numpy as np
from apache_beam.transforms.stats import ApproximateUnique
from apache_beam.transforms.window import SlidingWindows, TimestampedValue
from confluent_kafka import Producer
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from benchmarks.measure import best_in_turns, print_table
from neardistinct.pipelines.streams import ReadTopic, json_fields, streaming_options
from neardistinct.pipelines.streams.brokers.addresses import topic_at
from neardistinct.pipelines.streams.brokers.contract import Share
from neardistinct.pipelines.streams.message_parser import MessageParser
from neardistinct.pipelines.streams.registry import RegistryAddress
from neardistinct.transforms import SlidingDistinct
from neardistinct.transforms.elements import SourceBatch
from services import Flink, Kafka, SchemaRegistry, wait_for

STEPS_PER_WINDOW = 12
PARTITIONS = 3
GROUPS = 100_000
CAPACITY = 4096
LIVE_ROWS_PER_SECOND = 10_000
LIVE_DELAY = 0.5
OLD = 1_600_000_020
MEGABYTE = 1e6

Count = Callable[[Any, Path], None]


@dataclass
class Job:
    """A running job. Its log has a line for each batch that was read and for each result."""

    flink: Flink
    pid: int
    log: Path

    def notes(self, kind: str) -> list[tuple[float, float]]:
        """The wall time and the value of each."""
        if not multiprocessing.active_children():
            raise RuntimeError("The job has ended.")
        lines = map(str.split, self.log.read_text().split("\n")[:-1])
        return [(float(at), float(value)) for name, at, value in lines if name == kind]

    def worker_bytes(self) -> int:
        return int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{self.pid}/status").read_text())[0]) * 1024

    def live_heap_bytes(self) -> int:
        command = ["jmap", "-histo:live", str(self.flink.process.pid)]
        return int(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])

    def checkpoint_bytes(self) -> int:
        return sum(file.stat().st_size for file in self.flink.checkpoint().iterdir())


def note(log: Path, kind: str, value: float) -> None:
    with log.open("a") as file:
        file.write(f"{kind} {time.time()} {value}\n")


def only_read(batches: Any, log: Path) -> None:
    """The pipeline is the reading and the note of each batch, which all three have."""


def ours(batches: Any, log: Path, step: float = 60) -> None:
    count = SlidingDistinct.Globally(1.0, dim=2, size=STEPS_PER_WINDOW * step, every=step, capacity=CAPACITY)
    _ = batches | count | beam.Map(lambda result: note(log, "result", float(result.window_end)))


def approximate_unique(batches: Any, log: Path) -> None:
    def rows(batch: SourceBatch) -> Iterator[Any]:
        assert batch.times is not None
        for point, micros in zip(batch.points.tolist(), batch.times.tolist(), strict=True):
            yield TimestampedValue((0, tuple(point)), micros / 1e6)

    _ = (
        batches
        | beam.FlatMap(rows).with_output_types(tuple[int, tuple[float, float]])
        | beam.WindowInto(SlidingWindows(STEPS_PER_WINDOW * 60, 60))
        # Globally cannot be used in windows.
        | ApproximateUnique.PerKey(size=CAPACITY)
        | beam.Map(lambda _, window=beam.DoFn.WindowParam: note(log, "result", float(window.end)))
    )


def run_pipeline(count: Count, address: str, flags: list[str], log: Path, delay: float) -> None:
    fields = json_fields(["x", "y"], time="time", time_format="ms")
    with beam.Pipeline(options=streaming_options(flags)) as pipeline:
        batches = (pipeline | ReadTopic(address, fields, max_delay=delay)).batches
        _ = batches | beam.Map(lambda batch: note(log, "read", len(batch.points)))
        count(batches, log)


@contextmanager
def started(count: Count, address: str, delay: float = 0) -> Iterator[Job]:
    with tempfile.TemporaryDirectory() as folder, Flink(Path(folder), for_long=True) as flink:
        log = Path(folder) / "notes"
        log.touch()
        arguments = (
            count,
            address,
            [*flink.flags, "--parallelism=1", "--max_cache_memory_usage_mb=256"],
            log,
            delay,
        )
        process = multiprocessing.get_context("spawn").Process(target=run_pipeline, args=arguments)
        process.start()
        try:
            yield Job(flink, process.pid or 0, log)
        finally:
            process.kill()


def messages(times: Any, rng: np.random.Generator) -> list[bytes]:
    """Noisy copies of GROUPS points that lie 10 alpha apart."""
    groups = rng.integers(GROUPS, size=len(times))
    points = np.c_[divmod(groups, 300)] * 10 + rng.uniform(-0.3, 0.3, (len(times), 2))
    columns = (np.round(times * 1000).astype(int).tolist(), points.round(4).tolist())
    return [
        json.dumps({"time": millis, "x": x, "y": y}).encode() for millis, (x, y) in zip(*columns, strict=True)
    ]


def fill(kafka: Kafka, steps: int, rows_per_step: int) -> str:
    """A topic of old rows, and a few after them that close the last step."""
    topic, rng = f"rows-{time.time_ns()}", np.random.default_rng(0)
    address = kafka.create(topic, PARTITIONS)
    for step in range(steps + 1):
        rows = rows_per_step if step < steps else 10 * PARTITIONS
        payloads = messages(OLD + 60 * step + np.linspace(0, 59, rows), rng)
        for partition in range(PARTITIONS):
            kafka.send(topic, payloads[partition::PARTITIONS], partition=partition)
    return address


def replay_seconds(job: Job, steps: int, rows: int, has_results: bool = True) -> float:
    """From the first batch to the result of the last step, or to the last batch if there are no results."""

    def is_over() -> bool:
        time.sleep(1)
        if has_results:
            return any(end >= OLD + 60 * steps for _, end in job.notes("result"))
        return sum(size for _, size in job.notes("read")) >= rows

    wait_for(is_over, "the replay", 1800)
    return job.notes("result" if has_results else "read")[-1][0] - job.notes("read")[0][0]


def speed(kafka: Kafka, arguments: argparse.Namespace) -> None:
    steps, rows_per_step = arguments.rows // arguments.rows_per_step, arguments.rows_per_step
    # The peer would need an hour for the whole topic.
    few_steps = max(1, steps // 40)
    whole, part = fill(kafka, steps, rows_per_step), fill(kafka, few_steps, rows_per_step)
    # Compiles the kernels, if this installation has not yet.
    with started(ours, part) as job:
        replay_seconds(job, few_steps, few_steps * rows_per_step)
    rates = {}
    for name, count, address, length in [
        ("Read and parse only", only_read, whole, steps),
        ("`SlidingDistinct`", ours, whole, steps),
        ("`SlidingWindows` + `ApproximateUnique`", approximate_unique, part, few_steps),
    ]:
        with started(count, address) as job:
            rows = length * rows_per_step
            rates[name] = rows, rows / replay_seconds(job, length, rows, count is not only_read)
    our_rate = rates["`SlidingDistinct`"][1]
    print_table(
        ["Pipeline", "Rows", "Rows a second", "`SlidingDistinct` beside it"],
        (
            [name, f"{rows:,}", f"{rate:,.0f}", f"{our_rate / rate:.2f}x"]
            for name, (rows, rate) in rates.items()
        ),
    )


def live(kafka: Kafka, arguments: argparse.Namespace) -> None:
    address, rng = kafka.create("live", PARTITIONS), np.random.default_rng(0)
    producer = Producer(kafka.client_settings | {"sticky.partitioning.linger.ms": 0})
    with started(partial(ours, step=1), address, delay=LIVE_DELAY) as job, ThreadPoolExecutor(1) as aside:

        def feed(is_over: Callable[[], Any]) -> None:
            sent_until = time.time()
            while not is_over():
                time.sleep(0.05)
                times = np.arange(sent_until, sent_until := time.time(), 1 / LIVE_ROWS_PER_SECOND)
                for payload in messages(times, rng):
                    producer.produce("live", payload)
                producer.poll(0)

        def sizes() -> list[str]:
            measured = (job.checkpoint_bytes(), job.worker_bytes(), job.live_heap_bytes())
            return [f"{size / MEGABYTE:.2f} MB" for size in measured]

        feed(lambda: job.notes("result"))
        start, rows, delays = time.time(), [], []
        for seconds in (arguments.seconds, 10 * arguments.seconds):
            feed(lambda: time.time() > start + seconds)  # noqa: B023
            delays = [at - end for at, end in job.notes("result") if end > start + arguments.seconds]
            measuring = aside.submit(sizes)
            feed(measuring.done)
            rows.append([f"{seconds} s", *measuring.result()])
    print_table(["After", "Checkpoint", "Python worker", "Flink's live heap"], rows)
    print_table(
        ["Windows", f"Delay from a window's end, with --max-delay {LIVE_DELAY}s: median", "99th percentile"],
        [[len(delays), *(f"{delay:.2f} s" for delay in np.percentile(delays, [50, 99]))]],
    )


def formats(kafka: Kafka, arguments: argparse.Namespace) -> None:
    """One reader with no runner, on the same rows in each format."""
    rows = arguments.rows // 6
    plain = messages(OLD + np.linspace(0, 59, rows), np.random.default_rng(0))
    types = {"time": "long", "x": "double", "y": "double"}
    schema = {"type": "record", "name": "Row", "fields": [{"name": n, "type": t} for n, t in types.items()]}
    parsed = fastavro.parse_schema(schema)

    def as_avro(payload: bytes) -> bytes:
        fastavro.schemaless_writer(stream := io.BytesIO(), parsed, json.loads(payload))
        return stream.getvalue()

    with SchemaRegistry() as registry:
        client, timers = SchemaRegistryClient({"url": registry.url}), {}

        def framed(kind: str, text: str, payloads: Iterable[bytes]) -> list[bytes]:
            frame = b"\0" + client.register_schema(kind, Schema(text, kind)).to_bytes(4)
            return [frame + payload for payload in payloads]

        for name, url, payloads in [
            ("JSON", None, plain),
            ("JSON Schema", registry.url, framed("JSON", "{}", plain)),
            ("Avro", registry.url, framed("AVRO", json.dumps(schema), map(as_avro, plain))),
        ]:
            address = kafka.create(topic := f"rows-{time.time_ns()}")
            kafka.send(topic, payloads)
            timers[name] = functools.partial(_seconds_to_read, address, url, rows)
        best = best_in_turns(list(timers.values()), 7)
    rates = {name: rows / seconds for name, seconds in zip(timers, best, strict=True)}
    print_table(
        ["Messages", "Rows a second", "Beside JSON"],
        ([name, f"{rate:,.0f}", f"{rate / rates['JSON']:.2f}x"] for name, rate in rates.items()),
    )


def _seconds_to_read(address: str, registry: str | None, rows: int) -> float:
    fields = json_fields(["x", "y"], time="time", time_format="ms")
    parser = MessageParser(fields, RegistryAddress.of(registry, None), ends=True)
    # As the reader of an endless job sets it.
    gc.set_threshold(100_000)
    start = time.perf_counter()
    batches = (parser.parse(some).batch for some in topic_at(address).read_to_end(parser.needs, Share(), 10))
    assert sum(len(batch.points) for batch in batches if batch) == rows
    return time.perf_counter() - start


def main() -> None:
    parts = {"speed": speed, "live": live, "formats": formats}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--rows", type=int, default=6_000_000, help="of the topic that `speed` replays")
    parser.add_argument("--rows-per-step", type=int, default=250_000)
    parser.add_argument("--seconds", type=int, default=18, help="a tenth of the `live` run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Kafka(Path(folder)) as kafka:
        for name in arguments.parts:
            parts[name](kafka, arguments)


if __name__ == "__main__":
    main()
