"""A user's pipeline in sessions. Usage: own_sessions.py ADDRESS FOLDER ends|endless [Beam's flags]"""

import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import Sessions

from neardistinct.pipelines.runners.beam_internals import listen_on_loopback_only
from neardistinct.pipelines.streams import ReadTopic, WriteOutput, json_fields, streaming_options
from neardistinct.transforms import NearDistinct

address, folder, length, *flags = sys.argv[1:]
ends = length == "ends"
listen_on_loopback_only()

with beam.Pipeline(options=PipelineOptions(flags) if ends else streaming_options(flags)) as pipeline:
    fields = json_fields(["x"], time="t", key="k")
    rows = pipeline | ReadTopic(address, fields, max_delay=60, idle_timeout=3600, stop_at_end=ends)
    sessions = rows.batches | beam.WindowInto(Sessions(3600))
    for method in ("grid", "last-seen"):
        results = sessions | method >> NearDistinct.PerKey(1, dim=1, method=method)
        _ = results | f"Write {method}" >> WriteOutput(f"{folder}/{method}.jsonl")
