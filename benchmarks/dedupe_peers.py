"""Other tools' wrong drops and misses beside ours: python -m benchmarks.dedupe_peers [PART ...]

NEARDISTINCT_DATA names the folder of the public data. semhash cannot be installed beside the extra `text`,
and is left out unless it can be imported. docs/peers.md says how to run it.
"""

import collections
import csv
import importlib.util
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer
from threadpoolctl import threadpool_limits

from benchmarks import real_text
from benchmarks.measure import print_table, run_parts
from benchmarks.metrics import PERMUTATIONS
from neardistinct.dedupe import deduplicate

# Each tool gives, for each row, the row that it was kept as or dropped for.
Groups = np.ndarray
Tool = Callable[[Any, float], Groups]
_STRIP = 512


def _shingles(text: str) -> list[str]:
    return list(set(real_text.shingles(text)))


def ours(points: Any, alpha: float) -> Groups:
    return deduplicate(points, alpha, "jaccard" if isinstance(points, list) else "cosine").labels.group_id


def rensa(texts: Sequence[str], alpha: float, is_checked: bool = False) -> Groups:
    from rensa import RMinHash, RMinHashLSH

    index, groups, kept = RMinHashLSH(1 - alpha, PERMUTATIONS, 16), np.arange(len(texts)), {}
    for row, text in enumerate(texts):
        signature = RMinHash(PERMUTATIONS, 0)
        signature.update(_shingles(text))
        found = index.query(signature)
        if found := [one for one in found if not is_checked or signature.jaccard(kept[one]) >= 1 - alpha]:
            groups[row] = min(found)
        else:
            index.insert(row, signature)
            kept[row] = signature
    return groups


def datasketch(texts: Sequence[str], alpha: float) -> Groups:
    from datasketch import MinHash, MinHashLSH

    index, groups = MinHashLSH(threshold=1 - alpha, num_perm=PERMUTATIONS), np.arange(len(texts))
    encoded = ([shingle.encode() for shingle in _shingles(text)] for text in texts)
    for row, signature in enumerate(MinHash.generator(encoded, num_perm=PERMUTATIONS)):
        if found := index.query(signature):
            groups[row] = min(found)
        else:
            index.insert(row, signature)
    return groups


def semhash(vectors: np.ndarray, alpha: float) -> Groups:
    from semhash import SemHash

    rows, groups = list(map(str, range(len(vectors)))), np.arange(len(vectors))
    # It is given the vectors, and so never calls its model.
    for dropped in SemHash.from_embeddings(vectors, rows, model=None).self_deduplicate(1 - alpha).filtered:
        groups[int(dropped.record)] = int(dropped.duplicate_of)
    return groups


def close_pairs(points: Any, alpha: float) -> sparse.csr_array:
    """Which rows are within alpha of which, from every pair."""
    if isinstance(points, list):
        sets = CountVectorizer(analyzer=_shingles, dtype=np.float32).fit_transform(points)
        sizes = sets.getnnz(axis=1).astype(np.float32)
    strips = []
    for start in range(0, len(points), _STRIP):
        if isinstance(points, list):
            shared = (sets @ sets[start : start + _STRIP].T.toarray(order="C")).T
            is_close = (
                shared * (2 - alpha) >= (1 - alpha) * (sizes[start : start + _STRIP, None] + sizes) - 1e-4
            )
        else:
            is_close = points[start : start + _STRIP] @ points.T >= 1 - alpha - 1e-6
        strips.append(sparse.csr_array(is_close))
    return sparse.vstack(strips, "csr")


def greedy(close: sparse.csr_array) -> Groups:
    groups = np.full(close.shape[0], -1)
    for row in range(len(groups)):
        if groups[row] < 0:
            near = close.indices[close.indptr[row] : close.indptr[row + 1]]
            groups[near[groups[near] < 0]] = row
    return groups


def faults(groups: Groups, close: sparse.csr_array) -> tuple[int, int]:
    """The dropped rows with no kept row within alpha, and the kept rows with an earlier one that near."""
    is_kept = groups == np.arange(len(groups))
    wrong = ~is_kept & (close @ is_kept.astype(np.int64) == 0)
    missed = is_kept & (sparse.tril(close, -1) @ is_kept.astype(np.int64) > 0)
    return int(wrong.sum()), int(missed.sum())


def precision_and_recall(groups: Groups, labels: Sequence[Any]) -> tuple[float, float]:
    """Of the pairs of rows that share a group, beside those that share a label."""

    def pairs(*columns: Any) -> int:
        return sum(
            size * (size - 1) // 2 for size in collections.Counter(zip(*columns, strict=True)).values()
        )

    both = pairs(groups.tolist(), labels)
    return both / max(pairs(groups.tolist()), 1), both / pairs(labels)


def _rows(points: Any, labels: Sequence[Any], alpha: float, tools: dict[str, Tool]) -> Iterator[list[str]]:
    def cells(name: str, groups: Groups, seconds: str) -> list[str]:
        counts = (len(set(groups.tolist())), *faults(groups, close))
        shares = precision_and_recall(groups, labels)
        return [name, *(f"{count:,}" for count in counts), *(f"{share:.3f}" for share in shares), seconds]

    close = close_pairs(points, alpha)
    yield cells("Brute force, greedy", greedy(close), "")
    yield cells("Components of the true pairs", _components(close), "")
    for name, tool in tools.items():
        tool(points[:200], alpha)
        start = time.process_time()
        groups = tool(points, alpha)
        yield cells(name, groups, f"{time.process_time() - start:.2f}")


def _components(close: sparse.csr_array) -> Groups:
    components = sparse.csgraph.connected_components(close, directed=False)[1]
    return np.unique(components, return_index=True)[1][components]


def _compare(name: str, texts: list[str], labels: Sequence[Any], alphas: tuple[float, float]) -> None:
    by_text: dict[str, Tool] = {
        "neardistinct": ours,
        "rensa, unchecked": rensa,
        "rensa, checked by signatures": lambda texts, alpha: rensa(texts, alpha, is_checked=True),
        "datasketch, unchecked": datasketch,
    }
    by_vector: dict[str, Tool] = {"neardistinct": ours}
    by_vector |= {"semhash": semhash} if importlib.util.find_spec("semhash") else {}
    titles = ["Kept", "Wrong drops", "Misses", "Pair precision", "Pair recall", "Seconds"]
    print_table([f"{name}, Jaccard {alphas[0]}", *titles], _rows(texts, labels, alphas[0], by_text))
    vectors = real_text.cached_vectors(texts)
    print_table([f"{name}, cosine {alphas[1]}", *titles], _rows(vectors, labels, alphas[1], by_vector))


def _read(name: str, encoding: str = "utf-8") -> list[list[str]]:
    with (Path(os.environ["NEARDISTINCT_DATA"]) / name).open(encoding=encoding, newline="") as file:
        return list(csv.reader(file))


def titles() -> None:
    rows = _read("pricerunner_aggregate.csv")
    _compare("Titles", [row[1] for row in rows], [row[3] for row in rows], (0.3, 0.1))


def papers() -> None:
    rows = _read("DBLP2.csv", "latin-1")[1:] + _read("ACM.csv")[1:]
    same_as = dict(_read("DBLP-ACM_perfectMapping.csv")[1:])
    texts = real_text.papers(Path(os.environ["NEARDISTINCT_DATA"])).texts
    _compare("Papers", texts, [same_as.get(row[0], row[0]) for row in rows], (0.35, 0.1))


if __name__ == "__main__":
    with threadpool_limits(1):
        run_parts(titles, papers)
