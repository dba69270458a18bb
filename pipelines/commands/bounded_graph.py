"""The steps of a job on input that ends, from its files or its topic to the temporary folder."""

import dataclasses
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pvalue import PCollection

from neardistinct.pipelines.commands import planning
from neardistinct.pipelines.config import Config
from neardistinct.pipelines.files.source import FileInput, ReadFiles
from neardistinct.pipelines.files.stretches import CutFiles
from neardistinct.pipelines.output.tally import ReadingLog, batch_entry, rejected_entry, unread_entry
from neardistinct.pipelines.runners import beam_options


class BoundedGraph:
    """Opens the inputs and checks the settings, before any pipeline is made.

    Attributes:
        config: With the columns as the input names them.
        inputs: The files and the log of --input, which has no files if it is a topic, and of any --against.
    """

    def __init__(self, config: Config, folder: str) -> None:
        source, self._topic, files = config.input, None, None
        log = ReadingLog(FileSystems.join(folder, "input"))
        if source.is_topic:
            from neardistinct.pipelines.commands.run_stream import read_topic

            self._topic, parser = read_topic(config)
            self._dim, columns = parser.dim, parser.columns
        else:
            files = FileInput.open(source, log.folder)
            self._dim, columns = files.dim, files.column_names
        self.inputs: list[tuple[FileInput | None, ReadingLog]] = [(files, log)]
        if source.against:
            dim = self._dim if files is None or files.has_rows else source.dim
            other = dataclasses.replace(
                source, addresses=source.against, dim=dim, time=None, time_format=None
            )
            log = ReadingLog(FileSystems.join(folder, "against"))
            self.inputs.append((others := FileInput.open(other, log.folder), log))
            self._dim = others.dim if others.has_rows else self._dim
        self.config = dataclasses.replace(config, input=dataclasses.replace(source, columns=columns))
        self._embedding = planning.embedding_of(source)
        self._plan = planning.plan_of(self.config, self._embedding.dim if self._embedding else self._dim)

    @property
    def paths(self) -> list[str]:
        return [path for files, _ in self.inputs if files for path in files.paths]

    @property
    def takes_two_passes(self) -> bool:
        return self._plan.needs_two_passes or len(self.inputs) > 1

    def needs_parts(self, options: PipelineOptions) -> bool:
        """Whether one worker will count all the rows, and --parts would share them."""
        source, counting = self.config.input, self.config.counting
        if self._plan.settings.can_merge or counting.parts or counting.every or counting.last_rows:
            return False
        is_read_in_turn = self.takes_two_passes or (beam_options.fuses_steps(options) and not source.time)
        return is_read_in_turn or not (source.key or counting.window)

    def results(self, pipeline: beam.Pipeline, options: PipelineOptions) -> PCollection[Any]:
        if self.takes_two_passes:
            rows = tuple(self._parts(pipeline, options, place) for place in range(len(self.inputs)))
            counted = rows | "Count" >> planning.two_passes(self.config, self._plan)
            rejected = [counted.rejected, counted.others_rejected]
        else:
            count = planning.counting_transform(self.config, self._dim, self._embedding)
            counted = self._batches(pipeline, options) | "Count" >> count
            rejected = [counted.rejected]
        for place, (letters, (_, log)) in enumerate(zip(rejected, self.inputs, strict=False)):
            _ = letters | f"Rejected{place or ''}" >> log.rejected.write(rejected_entry)
        results: PCollection[Any] = counted.results
        return results

    def _batches(self, pipeline: beam.Pipeline, options: PipelineOptions) -> Any:
        files, log = self.inputs[0]
        read: Any = self._topic
        if files:
            in_order = beam_options.fuses_steps(options) and planning.counts_in_file_order(
                self.config, self._plan
            )
            read = ReadFiles(files, beam_options.is_parallel(options), in_order)
        rows = pipeline | "Read" >> read
        _ = rows.batches | "Tally" >> log.batches.write(batch_entry)
        _ = rows.rejected | "Unread" >> log.rejected.write(unread_entry)
        if files:
            _ = rows.notes | "Notes" >> log.notes.write(tuple)
        return rows.batches

    def _parts(self, pipeline: beam.Pipeline, options: PipelineOptions, place: int) -> Any:
        (files, log), embedding = self.inputs[place], self._embedding
        if files is None:
            batches = self._batches(pipeline, options)
            return batches | embedding if embedding else batches
        embed = embedding.embedder(None if place else log.folder) if embedding else None
        parts = None if place or self._plan.settings.can_merge else self._plan.parts
        return pipeline | ("Against" if place else "Read") >> CutFiles(files, parts, log, embed)
