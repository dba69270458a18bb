"""`neardistinct merge` and `neardistinct compare`, which take saved sketches."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from neardistinct.pipelines import filesystems
from neardistinct.pipelines.config import Config, Output, is_topic
from neardistinct.pipelines.errors import UserError, as_users_mistake
from neardistinct.pipelines.files.listing import find_files, is_pipe
from neardistinct.pipelines.output.results import deliver, interval
from neardistinct.pipelines.output.saved_sketches import SketchSet, check_finished, digest
from neardistinct.pipelines.terminal import aligned, say
from neardistinct.pipelines.writers.results import write_results, write_rows
from neardistinct.sketches import DistinctSketch, Overlap
from neardistinct.sketches.format.envelope import SKETCH_MAGIC
from neardistinct.sketches.methods import open_engine
from neardistinct.transforms.as_text import json_text
from neardistinct.transforms.elements import FlatResult, Result
from neardistinct.transforms.findings import as_count
from neardistinct.transforms.query import Query

_NO_RECORDS = "a sketch was saved with no records, so its groups are shown by their points"


class _OverlapRow(NamedTuple):
    things: str
    estimate: float
    lower: float
    upper: float
    exact: bool
    warnings: str


def merge(config: Config) -> None:
    paths = find_files(config.input.addresses)
    _check_destinations(paths, config.output)
    merged = _merged(paths)
    result = _result(merged, config)
    if config.output.save_sketches:
        SketchSet(config.output.save_sketches, "merged", digest(merged.to_bytes())).save(result)
    write_results([result], FlatResult, config.output)
    say(f"{_described(paths, merged)} merged.")


def compare(config: Config) -> None:
    names = config.input.addresses
    paths = [find_files([name]) for name in names]
    _check_destinations(paths[0] + paths[1], config.output)
    first, second = map(_merged, paths)
    with as_users_mistake(f"Cannot compare {names[0]} with {names[1]}: "):
        found = first.overlap(second, config.counting.confidence)
    if config.output.result_format in ("table", "jsonl"):
        deliver(_overlap_lines(found, names, config.output), config.output.address)
    else:
        rows = (
            _OverlapRow(name, *as_count(one), json_text(one.warnings)) for name, one in vars(found).items()
        )
        write_rows(rows, _OverlapRow, config.output)
    say(f"{_described(paths[0], first)} compared with {_described(paths[1], second)}.")


def _overlap_lines(found: Overlap, names: Sequence[str], output: Output) -> Iterator[str]:
    counts, warnings = vars(found), found.shared.warnings
    if output.result_format == "jsonl":
        yield json_text({name: as_count(count) for name, count in counts.items()} | {"warnings": warnings})
        return
    titles = ["in both", *(f"only in {name}" for name in names)]
    rows = [
        [title, f"{one.value:,.0f}", interval(one)]
        for title, one in zip(titles, counts.values(), strict=True)
    ]
    yield from aligned([["", "distinct", "interval"], *rows], [False, True, False])
    yield from (f"    warning: {warning}" for warning in warnings)


def _check_destinations(paths: Sequence[str], output: Output) -> None:
    if is_topic(output.address) or is_topic(output.save_sketches):
        raise UserError("`merge` and `compare` write to files, not to a topic.")
    filesystems.check_destinations(paths, [output.address], output.save_sketches)


def _merged(paths: Sequence[str]) -> DistinctSketch:
    check_finished(paths)
    merged = _load(paths[0])
    for path in paths[1:]:
        sketch = _load(path)
        with as_users_mistake(f"Cannot merge {path} with {paths[0]}: "):
            merged.merge(sketch)
    return merged


def _described(paths: Sequence[str], sketch: DistinctSketch) -> str:
    return f"{len(paths):,} sketch{'es' if len(paths) > 1 else ''} of {sketch.rows:,} rows"


def _load(path: str) -> DistinctSketch:
    if is_pipe(path):
        raise UserError(f"{path} is a pipe. Save the sketch to a file.")
    with filesystems.reading(path) as stream:
        # The rest of a foreign file, which may be huge, is never read.
        if stream.read(len(SKETCH_MAGIC)) != SKETCH_MAGIC:
            raise UserError(f"{path} is not a sketch. `run --save-sketches FOLDER` makes them.")
        data = SKETCH_MAGIC + stream.read()
    with as_users_mistake(f"Cannot use {path}: "):
        return DistinctSketch.from_bytes(data)


def _result(sketch: DistinctSketch, config: Config) -> Result:
    asked, keeps_sketch = config.counting, config.output.save_sketches is not None
    with as_users_mistake():
        query = Query(asked.sample, asked.replace, asked.confidence, keeps_sketch)
    result = query.answer(open_engine(sketch.to_bytes()))
    lacks_records = any(member.record is None for member in sketch.sample(query.sample, query.replace))
    return result._replace(warnings=[*result.warnings, *[_NO_RECORDS] * lacks_records])
