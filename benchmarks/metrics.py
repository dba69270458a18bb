"""The last-seen method beside the dedup tools, on one thread: python -m benchmarks.metrics [PART ...]

NEARDISTINCT_DATA names the folder that holds pricerunner_aggregate.csv. Linux only.
"""

import functools
import os
import string
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import data, real_text
from benchmarks.measure import best_seconds, in_fresh_process, print_table, run_parts
from neardistinct.pipelines.embedding import SentenceModel
from neardistinct.sketches import DistinctSketch

BATCH, CAPACITY, DOCUMENTS = 4096, 4096, 5000
PERMUTATIONS = 128
# For each alpha, the number of bands at which LSH's own threshold comes closest to it.
BANDS = {0.2: 8, 0.3: 16, 0.4: 16}

Batches = Iterable[Any]


def document_batches(times: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    return (data.documents(1000, rng) for _ in range(times * DOCUMENTS // 1000))


def real_titles() -> list[str]:
    return real_text.product_titles(Path(os.environ["NEARDISTINCT_DATA"])).texts


def title_batches(times: int) -> Iterator[list[str]]:
    """Each further copy has its letters replaced, which makes new things as alike as the real ones."""
    titles, letters = real_titles(), string.ascii_lowercase
    for copy in range(times):
        cipher = str.maketrans(letters, letters[copy:] + letters[:copy])
        for start in range(0, len(titles), BATCH):
            yield [title.translate(cipher) for title in titles[start : start + BATCH]]


def embedding_batches(times: int) -> Iterator[np.ndarray]:
    """Each further copy is rotated, to the same end."""
    vectors = real_text.cached_vectors(real_titles())
    for copy in range(times):
        for start in range(0, len(vectors), BATCH):
            yield np.roll(vectors[start : start + BATCH], 31 * copy, axis=1)


def _ours(batches: Batches, alpha: float, **options: Any) -> float:
    sketch = DistinctSketch(alpha, capacity=CAPACITY, **options)
    for batch in batches:
        sketch.update(batch)
    return sketch.estimate().value


def word_shingles(text: str) -> list[str]:
    words = text.lower().split()
    return list(map(" ".join, zip(*(words[start:] for start in range(5)), strict=False)))


def character_shingles(text: str) -> list[str]:
    padded = f" {text.lower()} "
    return [padded[start : start + 3] for start in range(len(text))]


def rensa_count(batches: Batches, alpha: float, shingles: Callable[[str], list[str]]) -> float:
    """Keeps a text unless LSH has a candidate for it. Candidates are not checked, which is quickest."""
    from rensa import RMinHash, RMinHashLSH

    index, count = RMinHashLSH(1 - alpha, PERMUTATIONS, BANDS[alpha]), 0
    for batch in batches:
        for text in batch:
            signature = RMinHash(PERMUTATIONS, 0)
            signature.update(shingles(text))
            if not index.query(signature):
                index.insert(count, signature)
                count += 1
    return count


def _hnsw(batches: Batches, alpha: float) -> float:
    """Keeps a vector unless the nearest that the index finds is within alpha."""
    import faiss

    index = faiss.IndexHNSWFlat(384, 16, faiss.METRIC_INNER_PRODUCT)
    for batch in batches:
        for vector in batch[:, None]:
            if index.search(vector, 1)[0].item() < 1 - alpha:
                index.add(vector)
    return index.ntotal


def _bare_product(batches: Batches, alpha: float) -> None:
    stored, products = None, np.empty((BATCH, CAPACITY), np.float32)
    for batch in batches:
        stored = np.resize(batch, (CAPACITY, batch.shape[1])) if stored is None else stored
        np.matmul(batch, stored.T, out=products[: len(batch)])


def _timed(
    count: Callable[[Batches], float | None], make: Callable[[int], Iterator[Any]], times: int
) -> tuple[float | None, int, float]:
    """The count, the rows and the processor's seconds, without those for loading code and making rows."""
    count([next(make(1))[:1000]])
    rows, seconds = 0, 0.0

    def batches() -> Iterator[Any]:
        nonlocal rows, seconds
        for batch in make(times):
            rows, start = rows + len(batch), time.process_time()
            yield batch
            seconds += time.process_time() - start

    return count(batches()), rows, seconds


def _race(
    make: Callable[[int], Iterator[Any]],
    alphas: Iterable[float],
    options: dict[str, Any],
    peers: dict[str, Callable[..., float | None]],
) -> None:
    def rows(alpha: float, times: int) -> Iterator[list[str]]:
        for name, count in {"Ours": functools.partial(_ours, **options), **peers}.items():
            # The shorter runs are noisier.
            runs = [
                in_fresh_process(_timed, functools.partial(count, alpha=alpha), make, times)
                for _ in range(3 if times == 1 else 1)
            ]
            (found, length, seconds), _, peak = min(runs, key=lambda run: run.value[2])
            if name == "Ours":
                ours = seconds
            figures = [
                f"{found:,.0f}" if found else "",
                f"{seconds / length * 1e6:.1f}",
                f"{peak / 1e6:,.0f}",
            ]
            yield [
                f"{length:,}",
                f"{alpha}",
                name,
                *figures,
                "" if name == "Ours" else f"{ours / seconds:.2f}",
            ]

    titles = ["Rows", "Alpha", "", "Count", "µs a row", "Peak MB", "Our time ÷ its"]
    print_table(titles, (row for alpha in alphas for times in (1, 10) for row in rows(alpha, times)))


def documents() -> None:
    peers = {"rensa": functools.partial(rensa_count, shingles=word_shingles)}
    _race(document_batches, [0.2], {"metric": "jaccard", "shingle": "word:5"}, peers)


def titles() -> None:
    peers = {"rensa": functools.partial(rensa_count, shingles=character_shingles)}
    _race(title_batches, [0.2, 0.4], {"metric": "jaccard"}, peers)


def embeddings() -> None:
    _race(
        embedding_batches, [0.05, 0.1], {"metric": "cosine"}, {"HNSW": _hnsw, "Bare product": _bare_product}
    )


def model() -> None:
    loaded, texts = SentenceModel(real_text.MODEL), real_titles()[::20]
    seconds = best_seconds(lambda: loaded.embed(texts), repeats=2)
    print_table(["Model", "Titles a second"], [[real_text.MODEL, f"{len(texts) / seconds:.0f}"]])


if __name__ == "__main__":
    os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
    run_parts(documents, titles, embeddings, model)
