"""Runs `neardistinct dedupe` from start to end, in this process."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pyarrow as pa
from apache_beam.io.filesystems import FileSystems

from neardistinct.dedupe import doubts, passes
from neardistinct.dedupe.judge import Judge
from neardistinct.dedupe.labels import LabelledRows
from neardistinct.dedupe.rules import Rules
from neardistinct.pipelines import filesystems
from neardistinct.pipelines.commands.accounting import account_for, warn
from neardistinct.pipelines.commands.dedupe.indexing import Index, locked_index
from neardistinct.pipelines.commands.dedupe.reading import Reading
from neardistinct.pipelines.commands.dedupe.verdicts import VerdictFile
from neardistinct.pipelines.commands.dedupe.writing import RowFiles, records_at
from neardistinct.pipelines.commands.planning import embedding_of, load_metric
from neardistinct.pipelines.config import Config
from neardistinct.pipelines.config.parts import STANDARD_OUTPUT
from neardistinct.pipelines.errors import as_users_mistake
from neardistinct.pipelines.files.numbering import has_fewer_rows
from neardistinct.pipelines.files.source import FileInput
from neardistinct.pipelines.files.versions import InputVersions
from neardistinct.pipelines.output.results import cut_warning, deliver
from neardistinct.pipelines.output.tally import ReadingLog
from neardistinct.pipelines.reports import duplicates_report
from neardistinct.pipelines.reports.duplicates import Duplicates
from neardistinct.pipelines.runners.beam_options import pipeline_options
from neardistinct.pipelines.terminal import say
from neardistinct.pipelines.writers.records import Layout, common_type, type_of

_REPEAT_NOTE = (
    "note: the index has this very input already, so the labels are the earlier run's, and nothing is added."
)


class _Judged(NamedTuple):
    """`first` is the number of the input's first row. `judge` is None if the labels are an earlier run's."""

    first: int
    labels: Callable[[], Iterator[LabelledRows]]
    judge: Judge | None = None


def run(config: Config) -> None:
    # No pipeline runs, but this refuses a flag that neither we nor Beam know.
    pipeline_options(config.beam)
    if config.beam.keys() & {"runner", "direct_num_workers"}:
        say("note: `dedupe` judges the rows in this process, and uses no runner.")
    with filesystems.temporary_folder() as folder, contextlib.ExitStack() as stack:
        rules, readings = _open_inputs(config, folder)
        paths, output = [path for reading in readings for path in reading.files.paths], config.output
        destinations = [
            path
            for path in (*output.row_files.values(), output.rejects, output.report)
            if path != STANDARD_OUTPUT
        ]
        filesystems.check_destinations([*paths, config.job_file], destinations, config.deduping.index)
        versions, index = InputVersions(paths), None
        if config.deduping.index:
            index = stack.enter_context(locked_index(config.deduping.index, readings[0].files, versions))
        verdicts = VerdictFile(stack.enter_context(tempfile.TemporaryFile(dir=folder)))
        # The outputs appear only once the inputs are known not to have changed.
        with contextlib.ExitStack() as outputs, versions.unchanged(read_again=set(paths)):
            judged = _judge(rules, readings, index, verdicts)
            tally, summary = account_for([reading.log for reading in readings], config)
            found, notes = _write_rows(config, rules, readings, judged, outputs)
        warnings = [
            *{text: None for one in readings for text in one.warnings},
            *doubts.about_bounds(found.bounded, bool(index and rules.within)),
        ]
        _show(found, readings, tally.rejected, warnings)
        # This comes last, so that a run which is stopped before its outputs are there leaves no trace.
        if index and judged.judge:
            index.add(judged.judge, tally.read, judged.labels())
    warn(warnings)
    if cut := sum(reading.embedder.cut for reading in readings if reading.embedder):
        say(cut_warning(cut))
    say("\n".join([*notes, summary, f"{found.kept:,} kept, {found.dropped:,} dropped."]))


def _open_inputs(config: Config, folder: str) -> tuple[Rules, list[Reading]]:
    """The rules, and the readings of --input and of any --against."""
    source, counting, deduping = config.input, config.counting, config.deduping
    logs = [ReadingLog(FileSystems.join(folder, name)) for name in ("input", "against")]
    # With --against, it is the other rows that groups are named after.
    inputs = [
        FileInput.open(dataclasses.replace(source, id=None) if source.against else source, logs[0].folder)
    ]
    if source.against:
        timeless = {} if deduping.within else {"time": None, "time_format": None}
        other = source.other_input(dim=inputs[0].dim if inputs[0].has_rows else source.dim, **timeless)
        inputs.append(FileInput.open(other, logs[1].folder))
    embedding = embedding_of(source)
    dim = embedding.dim if embedding else next((one.dim for one in inputs if one.has_rows), None)
    options = {"dim": dim, "seed": counting.seed, "scale": counting.scale, "shingle": counting.shingle}
    with as_users_mistake():
        rules = Rules.of(
            counting.alpha or 0,
            load_metric(source),
            deduping.within,
            deduping.exhaustive,
            deduping.contained,
            **options,
        )
    rules = dataclasses.replace(
        rules, model=source.embed, function=source.metric if source.has_own_metric else None
    )
    readings = [
        Reading(files, log, embedding.embedder(None) if embedding else None, files is not inputs[0])
        for files, log in zip(inputs, logs, strict=False)
    ]
    if config.output.row_files:
        readings[0].layout = Layout()
        readings[0].needs_types = "parquet" in map(config.output.row_format, config.output.row_files.values())
    return rules, readings


def _judge(rules: Rules, readings: list[Reading], index: Index | None, verdicts: VerdictFile) -> _Judged:
    own, *others = readings
    judge = index.judge(rules, own.files) if index else Judge(rules)
    first = judge.history.rows
    if index and index.repeated:
        say(_REPEAT_NOTE)
        for _ in own.rows(rules, index.repeated.first_row):
            # The input is still read, to find its columns and its rejected rows.
            pass
        return _Judged(index.repeated.first_row, index.repeated_labels)
    if others:
        # A few long texts may hold many short ones.
        is_smaller = rules.contained and sum(own.files.sizes) <= sum(others[0].files.sizes)
        is_smaller = is_smaller or has_fewer_rows(own.files, others[0].files)
        groups = passes.against(rules, own.rows(rules), others[0].rows(rules), is_smaller, verdicts.add)
    elif own.files.source.time or own.files.source.best:
        groups = passes.in_other_order(judge, own.rows_to_judge(rules, first), verdicts.add)
    else:
        groups = passes.in_input_order(judge, own.rows(rules, first), verdicts.add)
    return _Judged(first, lambda: map(groups.label, verdicts), judge)


def _write_rows(
    config: Config, rules: Rules, readings: list[Reading], judged: _Judged, outputs: contextlib.ExitStack
) -> tuple[Duplicates, list[str]]:
    """Returns what the labels show, and notes for the summary."""
    own, found, notes = readings[0], Duplicates(config), []
    id_type = pa.null() if config.input.id else pa.int64()
    for rows in judged.labels():
        found.add(rows)
        if own.needs_types and rows.group_id.dtype == object:
            id_type = common_type(id_type, type_of(rows.group_id.tolist()))
    if own.layout:
        files = RowFiles(config.output, own.layout, id_type, outputs)
        files.write(own.files, rules, judged.first, judged.labels())
        if files.formulas:
            notes.append(
                f"note: {files.formulas:,} of the written cells would be formulas in a spreadsheet. "
                "They are unchanged: --guard-formulas makes them text."
            )
    if config.output.report or not config.output.row_files:
        numbers, matched = found.numbers_shown()
        found.records = found.matched = records_at(
            own.files, judged.first, numbers if config.input.against else numbers | matched
        )
        if config.input.against:
            found.matched = records_at(readings[1].files, 0, matched)
    return found, notes


def _show(found: Duplicates, readings: list[Reading], rejected: int, warnings: list[str]) -> None:
    output, columns = found.config.output, (readings[0].files.column_names, readings[-1].files.column_names)
    if output.report:
        duplicates_report.write(found, columns, rejected, warnings)
    if not output.row_files:
        deliver(
            [found.as_json(rejected, warnings)] if output.format == "jsonl" else found.lines(columns[1]), None
        )
