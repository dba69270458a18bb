"""From raw text to the number of distinct stories, and a sample of them, in a pipeline of your own.

Needs the extra `text`. Run it as `python examples/text_to_answer.py`. Any arguments go to Beam.
"""

import csv
import sys
from pathlib import Path

import apache_beam as beam
from apache_beam.ml.inference.base import KeyedModelHandler, RunInference
from apache_beam.options.pipeline_options import PipelineOptions

from neardistinct.pipelines.embedding import SentenceModelHandler
from neardistinct.transforms import NearDistinct, Result


def show(result: Result) -> None:
    print(f"{result.estimate:,.0f} distinct stories, such as:")
    for member in result.sample:
        row, _vector = member.record
        print(f"  {row['headline']}")


def main() -> None:
    with Path(__file__).with_name("headlines.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    model = SentenceModelHandler("all-MiniLM-L6-v2")

    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *sys.argv[1:]])) as pipeline:
        _ = (
            pipeline
            | beam.Create(rows)
            | beam.Map(lambda row: (row, row["headline"]))
            | RunInference(KeyedModelHandler(model))
            # Each element is now (row, vector). An empty headline has no vector, and is rejected.
            | NearDistinct.Globally(0.45, metric="cosine", columns=1, dim=model.dim, sample=5)
            | beam.Map(show)
        )


if __name__ == "__main__":
    main()
