"""The job on input that ends: files, or a topic up to where it ends now.

Nothing reaches its destination before the pipeline has finished, so a failed run leaves no results.
"""

import collections
import contextlib
import dataclasses
import tempfile
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from neardistinct.pipelines import output, runner, storage
from neardistinct.pipelines.config import Config, is_topic
from neardistinct.pipelines.counting import counting_transform
from neardistinct.pipelines.errors import UserError
from neardistinct.pipelines.files.source import FileInput, ReadFiles
from neardistinct.pipelines.spool import Entry, Spool, merged
from neardistinct.pipelines.terminal import say
from neardistinct.sketches import DistinctSketch
from neardistinct.transforms.elements import DeadLetter, Result, SourceBatch

PROGRESS_SECONDS = 5.0
_NOTES_SHOWN = 10
_REASONS_SHOWN = 3
_REASONS_COUNTED = 1000


class _Scratch:
    """What the workers leave for the command."""

    def __init__(self, folder: str) -> None:
        self.results, self.rejected, self.batches, self.notes = (
            Spool(FileSystems.join(folder, name)) for name in ("results", "rejected", "batches", "notes")
        )

    def __iter__(self) -> Iterator[Result]:
        """The results, by key and then by window."""
        for *_, line, sketch in self.results:
            yield output.result_from_json(line)._replace(sketch=sketch)


def run(config: Config) -> None:
    options = runner.pipeline_options(config)
    read: beam.PTransform[Any, Any]
    if config.reads_topic:
        from neardistinct.pipelines.streams.job import read_to_end

        _check_destinations(config, ())
        read, dim = read_to_end(config)
    else:
        files = FileInput.open(config)
        _check_destinations(config, files.paths)
        read, dim = ReadFiles(files, split=runner.is_parallel(options)), files.dim
        config = dataclasses.replace(config, columns=files.column_names)
    count = counting_transform(config, dim)

    with _scratch_folder(options) as folder:
        scratch = _Scratch(folder)
        with _progress(scratch.batches), runner.running(options) as pipeline:
            rows = pipeline | "Read" >> read
            counted = rows.batches | "Count" >> count
            _ = rows.batches | "Tally" >> scratch.batches.write(_batch_entry)
            _ = counted.results | "Results" >> scratch.results.write(_result_entry)
            _ = rows.rejected | "Unread" >> scratch.rejected.write(_unread_entry)
            _ = counted.rejected | "Rejected" >> scratch.rejected.write(_rejected_entry)
            if not config.reads_topic:
                _ = rows.notes | "Notes" >> scratch.notes.write(tuple)
        _deliver(scratch, config)


def _check_destinations(config: Config, inputs: Iterable[str]) -> None:
    addresses = (config.output, config.rejects, config.report)
    for address in filter(is_topic, addresses):
        from neardistinct.pipelines.streams.job import check_topic

        check_topic(address, config)
    files = [address for address in addresses if not is_topic(address)]
    storage.check_destinations(list(inputs), files, config.save_sketches)


def _batch_entry(batch: SourceBatch) -> Entry:
    assert batch.positions is not None
    return batch.origin or "", int(batch.positions[0]), len(batch.positions)


def _result_entry(result: Result) -> Entry:
    end = 0 if result.window_end is None else result.window_end.micros
    return result.key or "", end, result.last_row or 0, output.result_json(result), result.sketch


def _rejected_entry(letter: DeadLetter, was_in_a_batch: bool = True) -> Entry:
    line = output.dead_letter_json(letter)
    return letter.origin or "", letter.position or 0, letter.reason, was_in_a_batch, line


def _unread_entry(letter: DeadLetter) -> Entry:
    return _rejected_entry(letter, was_in_a_batch=False)


@contextlib.contextmanager
def _scratch_folder(options: PipelineOptions) -> Iterator[str]:
    if runner.has_local_workers(options):
        with tempfile.TemporaryDirectory(prefix="neardistinct-") as folder:
            yield folder
        return
    shared = options.get_all_options().get("temp_location")
    if not shared:
        raise UserError(
            "Give --temp_location: a folder that both this machine and the workers can use. "
            "For workers on this machine, give --environment_type LOOPBACK."
        )
    folder = FileSystems.join(shared, f"neardistinct-{uuid.uuid4().hex}", "")
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            FileSystems.delete([folder])


@contextlib.contextmanager
def _progress(batches: Spool) -> Iterator[None]:
    started, is_over = time.monotonic(), threading.Event()

    def report() -> None:
        rows, seen = 0, set[str]()
        while not is_over.wait(PROGRESS_SECONDS):
            for fresh in set(batches.runs()) - seen:
                rows += sum(size for *_, size in merged([fresh]))
                seen.add(fresh)
            say(f"{time.monotonic() - started:,.0f} s: {rows:,} rows read so far.")

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        is_over.set()
        reporter.join()


def _deliver(scratch: _Scratch, config: Config) -> None:
    _warn([text for (text,) in scratch.notes])
    if config.rejects:
        _send((("", line) for *_, line in scratch.rejected), config.rejects, config)
    reasons = _Reasons(scratch.rejected)
    read = sum(size for *_, size in scratch.batches) + reasons.unread
    summary = "\n".join([output.summary(read, reasons.total), *reasons.lines(config)])
    if reasons.total > config.max_rejected * read:
        raise UserError(
            f"Too many rows were rejected to give a result. {summary}\n"
            f"To count the others all the same, give --max-rejected 1."
        )
    if config.save_sketches:
        _save_sketches(scratch, config)
    if config.report:
        from neardistinct.pipelines.reports import run_report

        run_report.write(config, scratch, config.report)
    if is_topic(config.output):
        _send(((output.result_key(one), output.result_json(one)) for one in scratch), config.output, config)
    else:
        output.deliver(output.result_lines(scratch, config), config.output)
    say(summary)


def _save_sketches(results: Iterable[Result], config: Config) -> None:
    saved = None
    for result in results:
        output.save_sketch(result, config)
        saved = result.sketch
    try:
        if saved:
            DistinctSketch.from_bytes(saved).merge(DistinctSketch.from_bytes(saved))
    except ValueError:
        _warn(
            ["`merge` will not take these sketches: it needs the grid method, and windows that do not slide."]
        )


def _send(lines: Iterable[tuple[str, str]], address: str | None, config: Config) -> None:
    if address and is_topic(address):
        from neardistinct.pipelines.streams.job import publish

        publish(address, lines, config)
    else:
        output.deliver((text for _, text in lines), address)


def _warn(notes: list[str]) -> None:
    for note in notes[:_NOTES_SHOWN]:
        say(f"warning: {note}")
    if len(notes) > _NOTES_SHOWN:
        say(f"warning: and {len(notes) - _NOTES_SHOWN:,} more.")


class _Reasons:
    """Counts the rejected rows by kind of reason, which is its text up to the row's own value.

    Attributes:
        unread: How many of them the source rejected, so that they were in no batch.
    """

    def __init__(self, rejected: Spool) -> None:
        self.total = self.unread = 0
        self._counts = collections.Counter[str]()
        self._examples: dict[str, str] = {}
        for origin, position, reason, was_in_a_batch, _ in rejected:
            self.total += 1
            self.unread += not was_in_a_batch
            kind = reason.partition(": ")[0]
            if kind not in self._examples and len(self._examples) < _REASONS_COUNTED:
                self._examples[kind] = f"{origin}:{position}: {reason}"
            if kind in self._examples:
                self._counts[kind] += 1

    def lines(self, config: Config) -> Iterator[str]:
        for kind, count in self._counts.most_common(_REASONS_SHOWN):
            yield f"  {count:,} like {self._examples[kind]}"
        if self.total and not config.rejects:
            yield "  --rejects PATH saves them all."
