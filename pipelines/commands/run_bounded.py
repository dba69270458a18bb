"""The job on input that ends: files, or a topic up to where it ends now.

Nothing reaches its destination before the pipeline has finished, so a failed run leaves no results.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager

from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from neardistinct.pipelines import filesystems
from neardistinct.pipelines.commands.bounded_graph import BoundedGraph
from neardistinct.pipelines.commands.progress import reporting
from neardistinct.pipelines.config import Config, Output, is_topic
from neardistinct.pipelines.errors import UserError
from neardistinct.pipelines.files.listing import partition_of
from neardistinct.pipelines.files.versions import InputVersions
from neardistinct.pipelines.output.results import (
    CUT_ROWS,
    cut_warning,
    deliver,
    read_summary,
    result_from_json,
    result_json,
    result_key,
    table_lines,
)
from neardistinct.pipelines.output.saved_sketches import SketchSet
from neardistinct.pipelines.output.spool import Entry, Spool
from neardistinct.pipelines.output.tally import ReadingLog, Tally
from neardistinct.pipelines.runners import beam_options
from neardistinct.pipelines.terminal import NOTES_SHOWN, say
from neardistinct.sketches import DistinctSketch
from neardistinct.transforms.findings import AnyResult


class _Results:
    """What the workers leave for the command, by key and then by window."""

    def __init__(self, folder: str) -> None:
        self.spool = Spool(FileSystems.join(folder, "results"))

    def __iter__(self) -> Iterator[AnyResult]:
        for *_, line, sketch in self.spool:
            yield result_from_json(line, sketch)


def run(config: Config) -> None:
    options = beam_options.pipeline_options(config.beam)
    with _scratch_folder(options) as folder:
        if config.input.is_topic:
            _check_destinations(config, ())
        graph, results = BoundedGraph(config, folder, options), _Results(folder)
        _check_destinations(config, graph.paths)
        files, versions = graph.inputs[0][0], InputVersions(graph.paths)
        # The files of --against are read once, even in a job of two passes.
        with versions.unchanged(
            read_again=set(files.paths) if files and graph.route.reads_input_twice else ()
        ):
            sketches = _sketch_set(graph, versions)
            with reporting(graph), beam_options.running(options) as pipeline:
                _ = graph.results(pipeline) | "Results" >> results.spool.write(_result_entry)
        if config.input.embed and (cut := beam_options.counter(pipeline.result, CUT_ROWS)):
            say(cut_warning(cut))
        _deliver(results, [log for _, log in graph.inputs], sketches, graph.config)


def _sketch_set(graph: BoundedGraph, versions: InputVersions) -> SketchSet | None:
    config, (files, _) = graph.config, graph.inputs[0]
    if not config.output.save_sketches:
        return None
    content: object = config.input.addresses
    if files:
        # A partition's columns are in the path, and not in the file.
        content = [(partition_of(path), versions.fingerprint(path)) for path in files.paths]
    return SketchSet.of_run(config.output.save_sketches, config.input, config.counting, content)


def _check_destinations(config: Config, inputs: Iterable[str]) -> None:
    addresses = (config.output.address, config.output.rejects, config.output.report)
    for address in filter(is_topic, filter(None, addresses)):
        from neardistinct.pipelines.commands.run_stream import check_topic

        check_topic(address, config)
    files = [address for address in addresses if not is_topic(address)]
    filesystems.check_destinations([*inputs, config.job_file], files, config.output.save_sketches)


def _result_entry(result: AnyResult) -> Entry:
    end = 0 if result.window_end is None else result.window_end.micros
    return result.key or "", end, result.last_row or 0, result_json(result), result.sketch


def _scratch_folder(options: PipelineOptions) -> AbstractContextManager[str]:
    if beam_options.has_local_workers(options):
        return filesystems.temporary_folder()
    shared = options.get_all_options().get("temp_location")
    if not shared:
        raise UserError(
            "Give --temp_location: a folder that both this machine and the workers can use. "
            "For workers on this machine, give --environment_type LOOPBACK."
        )
    return filesystems.temporary_folder(shared)


def _deliver(
    results: _Results, logs: Sequence[ReadingLog], sketches: SketchSet | None, config: Config
) -> None:
    _warn([text for log in logs for (text,) in log.notes])
    if config.output.rejects:
        _send((("", line) for log in logs for *_, line in log.rejected), config.output.rejects, config)
    names = ("", "--against: ")
    summary = "\n".join(_summary(log, name, config.output) for log, name in zip(logs, names, strict=False))
    if sketches:
        _save_sketches(results, sketches)
    if config.output.report:
        from neardistinct.pipelines.reports import run_report

        run_report.write(config, results, config.output.report)
    if is_topic(config.output.address):
        _send(((result_key(one), result_json(one)) for one in results), config.output.address, config)
    elif config.output.is_table:
        deliver(table_lines(results), config.output.address)
    else:
        deliver((line for *_, line, _ in results.spool), config.output.address)
    say(summary)


def _summary(log: ReadingLog, name: str, output: Output) -> str:
    """Raises if the input has too many rejected rows."""
    tally = Tally()
    tally.add(log.batches, log.rejected)
    summary = name + "\n".join([read_summary(tally.read, tally.rejected), *tally.commonest_reasons()])
    if tally.rejected and not output.rejects:
        summary += "\n  --rejects PATH saves them all."
    if tally.rejected > output.max_rejected * tally.read:
        raise UserError(
            f"Too many rows were rejected to give a result. {summary}\n"
            f"To count the others all the same, give --max-rejected 1."
        )
    return summary


def _save_sketches(results: Iterable[AnyResult], sketches: SketchSet) -> None:
    sketches.save_all(results)
    saved = next((result.sketch for result in results), None)
    try:
        if saved:
            DistinctSketch.from_bytes(saved).merge(DistinctSketch.from_bytes(saved))
    except ValueError:
        _warn(
            ["`merge` will not take these sketches: it needs the grid method, and windows that do not slide."]
        )


def _send(lines: Iterable[tuple[str, str]], address: str | None, config: Config) -> None:
    if address and is_topic(address):
        from neardistinct.pipelines.commands.run_stream import publish

        publish(address, lines, config)
    else:
        deliver((text for _, text in lines), address)


def _warn(notes: list[str]) -> None:
    for note in notes[:NOTES_SHOWN]:
        say(f"warning: {note}")
    if len(notes) > NOTES_SHOWN:
        say(f"warning: and {len(notes) - NOTES_SHOWN:,} more.")
