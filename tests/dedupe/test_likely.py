"""Texts and long vectors: no wrong drop, nearly every duplicate, and bounded work."""

import numpy as np
import pytest

from benchmarks import real_text
from neardistinct.dedupe import deduplicate
from tests.dedupe import brute_force as brute


def assert_sound_and_nearly_complete(name, labels, matrix, alpha):
    rows, expected = np.arange(len(matrix)), brute.greedy(matrix <= alpha)
    true_distances = matrix[labels.group_id, rows]
    assert (true_distances <= alpha + 1e-9).all()
    assert (labels.group_id <= rows).all()
    assert not labels.is_duplicate[labels.group_id].any()
    np.testing.assert_allclose(labels.group_distance, true_distances, atol=1e-7)
    duplicates = expected != rows
    found, alike = labels.is_duplicate[duplicates].mean(), (labels.group_id == expected).mean()
    print(f"{name}: found {found:.4f} of {duplicates.sum():,} duplicates; {alike:.4f} have greedy's group")
    assert duplicates.sum() > 300
    assert min(found, alike) >= 0.99


@pytest.mark.parametrize("name", brute.LIKELY_CASES)
def test_chains_join_nothing(name):
    points, alpha, options, matrix = brute.case(name, 2500)

    assert_sound_and_nearly_complete(name, deduplicate(points, alpha, **options).labels, matrix, alpha)


@pytest.mark.parametrize("alpha", [0.02, 0.1, 0.2, 0.3, 0.5, 0.7, 0.86])
def test_texts_at_exactly_alpha_are_found(alpha):
    pairs, own = 3000, round(50 * alpha)
    texts = [
        " ".join(f"{pair}w{word}" for word in range(start, start + 100 - own))
        for start in (0, own)
        for pair in range(pairs)
    ]
    labels = deduplicate(texts, alpha, "jaccard", shingle="word:1").labels

    print(f"alpha {alpha}: found {labels.is_duplicate.sum() / pairs:.4f}")
    assert labels.is_duplicate.sum() >= 0.99 * pairs
    assert set(labels.group_distance[labels.is_duplicate]) == {alpha}


@pytest.mark.parametrize("dim", [9, 64, 384, 1100])
@pytest.mark.parametrize("direction", ["any", "one axis", "all axes alike"])
def test_vectors_at_almost_alpha_are_found_whatever_their_direction_and_origin(dim, direction):
    rng, pairs = np.random.default_rng(dim), 3000
    steps = {
        "any": rng.normal(size=(pairs, dim)),
        "one axis": np.eye(1, dim),
        "all axes alike": np.ones((1, dim)),
    }[direction]
    firsts = 1e9 + rng.normal(0, 20, (pairs, dim))
    points = np.r_[firsts, firsts + 0.9999 * steps / np.linalg.norm(steps, axis=1, keepdims=True)]
    found = deduplicate(points, 1).labels.is_duplicate

    print(f"{dim} dimensions, {direction}: found {found.sum() / pairs:.4f}")
    assert found[pairs:].mean() >= 0.99
    assert not found[:pairs].any()


@pytest.fixture(scope="module")
def titles(data_file):
    return real_text.product_titles(data_file("pricerunner_aggregate.csv").parent).texts


@pytest.mark.parametrize("alpha", [0.3, 0.5])
def test_real_titles(titles, alpha):
    matrix = brute.distances(titles[:4000], titles[:4000], "jaccard")

    assert_sound_and_nearly_complete(
        "titles", deduplicate(titles[:4000], alpha, "jaccard").labels, matrix, alpha
    )
    exhaustive = deduplicate(titles[:4000], alpha, "jaccard", exhaustive=True)
    brute.assert_labels(exhaustive.labels, brute.greedy(matrix <= alpha), matrix)


def test_all_the_real_titles_lose_almost_nothing_to_the_search(titles):
    found = deduplicate(titles, 0.3, "jaccard")
    pairs = zip(found.dropped, found.labels.group_id[found.labels.is_duplicate], strict=True)
    sets = [(brute.shingles(text), brute.shingles(titles[kept])) for text, kept in pairs]

    assert max(len(one ^ other) / len(one | other) for one, other in sets) <= 0.3
    # Brute force keeps 20,820.
    assert abs(len(found.kept) - 20_820) < 20
    assert not found.warnings


def test_real_embeddings(titles, model):
    vectors = np.array(model.embed(titles[:1500]), np.float64)
    matrix = brute.distances(vectors, vectors, "cosine")

    assert_sound_and_nearly_complete("embeddings", deduplicate(vectors, 0.1, "cosine").labels, matrix, 0.1)
    brute.assert_labels(
        deduplicate(vectors, 0.1, "cosine", exhaustive=True).labels, brute.greedy(matrix <= 0.1), matrix
    )


def test_a_shared_template_reaches_the_bound_which_keeps_rows_and_still_finds_copies():
    template = " ".join(f"t{word}" for word in range(160))
    texts = [template + "".join(f" {row}w{word}" for word in range(40)) for row in range(2500)]
    copies = [f"{text} more" for text in texts[::5]]
    found = deduplicate(texts + copies, 0.3, "jaccard", shingle="word:1")

    assert found.labels.group_id.tolist() == [*range(2500), *range(0, 2500, 5)]
    assert 2000 < found.bounded < 2500
    assert found.warnings[0].startswith(f"{found.bounded:,} rows were kept at a bound on work")
    assert not deduplicate(texts[:300], 0.3, "jaccard", shingle="word:1", exhaustive=True).bounded


def test_long_documents_wait_in_a_file_and_are_still_matched():
    rng = np.random.default_rng(0)
    documents = [" ".join(map(str, rng.integers(10**6, size=3000))) for _ in range(400)]
    found = deduplicate(documents + [f"{text} more" for text in documents], 0.01, "jaccard", shingle="word:5")

    assert found.labels.group_id.tolist() == 2 * list(range(400))
    assert set(found.labels.group_distance[400:]) == {1 / 2997}


def test_long_texts_under_short_shingles_get_a_warning():
    assert "word:5" in deduplicate(["a b" * 900, "c d" * 900], 0.3, "jaccard").warnings[0]
