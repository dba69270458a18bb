"""Where no pair may be missed, the labels are exactly the greedy pass's."""

import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from benchmarks import real_text
from neardistinct.dedupe import deduplicate
from neardistinct.dedupe.search.by_buckets import BucketSearch
from tests.dedupe import brute_force as brute
from tests.support import EARTH_RADIUS, earthquakes, read_csv


@pytest.mark.parametrize("name", brute.CASES)
def test_the_labels_are_those_of_brute_force(name):
    points, alpha, options, matrix = brute.case(name, 700)
    groups = brute.greedy(matrix <= alpha)

    assert 5 < len(set(groups)) < 600
    brute.assert_labels(deduplicate(points, alpha, **options).labels, groups, matrix)


@pytest.mark.parametrize("name", brute.CASES)
@pytest.mark.parametrize("has_best", [False, True])
def test_keys_times_and_merits_decide_who_covers_whom(name, has_best):
    points, alpha, options, matrix = brute.case(name, 500)
    keys, times, merits = np.random.default_rng(1).integers([[3], [40], [5]], size=(3, 500))
    order = sorted(range(500), key=lambda row: (-merits[row] * has_best, times[row]))
    groups = brute.greedy(brute.covering(matrix, alpha, (keys, keys), (times, times), 15), order)

    found = deduplicate(
        points, alpha, key=keys, time=times, within=15, best=merits if has_best else None, **options
    )

    brute.assert_labels(found.labels, groups, matrix)


@given(
    st.integers(1, 8).flatmap(
        lambda dim: st.lists(
            st.lists(st.integers(-3, 3), min_size=dim, max_size=dim), min_size=1, max_size=60
        )
    ),
    st.sampled_from([1, 2, 3, 5]),
    st.sampled_from([0, -1000, 2**40]),
    st.sampled_from([1, 2.0**-60, 2.0**200]),
)
def test_a_pair_at_exactly_alpha_matches_wherever_it_lies(rows, alpha, origin, unit):
    matrix = brute.distances(rows, rows, "euclidean")
    labels = deduplicate((np.array(rows) + origin) * float(unit), alpha * unit).labels

    assert labels.group_id.tolist() == brute.greedy(matrix <= alpha).tolist()


@given(
    st.lists(st.integers(0, 63) | st.integers(0, 7).map(lambda low: 1 << 70 | low), min_size=1),
    st.integers(0, 3),
)
def test_hashes_of_several_lengths_are_compared_by_value(hashes, alpha):
    matrix = brute.distances(hashes, hashes, "hamming")

    brute.assert_labels(deduplicate(hashes, alpha, "hamming").labels, brute.greedy(matrix <= alpha), matrix)


@given(
    st.lists(st.text("abC ", max_size=9).filter(str.strip), min_size=1),
    st.sampled_from([0, 0.2, 0.25, 0.5, 0.99]),
)
def test_short_texts_at_exactly_alpha_match(texts, alpha):
    matrix = brute.distances(texts, texts, "jaccard", "char:2")
    found = deduplicate(texts, alpha, "jaccard", shingle="char:2", exhaustive=True)

    brute.assert_labels(found.labels, brute.greedy(matrix <= alpha), matrix)


def greedy_by_tree(points, radius, **options):
    tree, groups = cKDTree(points), np.full(len(points), -1)
    for row, point in enumerate(points):
        if groups[row] < 0:
            near = np.array(tree.query_ball_point(point, radius, **options))
            groups[near[groups[near] < 0]] = row
    return groups


@pytest.fixture
def changes(monkeypatch):
    """The schemes that searches have changed to."""
    schemes, change = [], BucketSearch._change_scheme
    monkeypatch.setattr(
        BucketSearch, "_change_scheme", lambda self, new: (schemes.append(new), change(self, new))
    )
    return schemes


@pytest.mark.parametrize(("dim", "alpha"), [(2, 0.05), (4, 0.4), (8, 1.2)])
def test_crowded_cells_are_cut_smaller_and_no_label_changes(dim, alpha, changes):
    points = np.random.default_rng(0).normal(size=(15_000, dim))

    np.testing.assert_array_equal(deduplicate(points, alpha).labels.group_id, greedy_by_tree(points, alpha))
    assert len(changes) >= 2


def test_crowded_pieces_of_hashes_are_made_longer_and_no_label_changes(changes):
    hashes = np.array(brute.flipped_hashes(12_000, 64, 9, np.random.default_rng(0)), np.uint64)
    groups = np.full(len(hashes), -1)
    for row, value in enumerate(hashes):
        if groups[row] < 0:
            groups[(np.bitwise_count(hashes ^ value) <= 17) & (groups < 0)] = row

    # Far longer hashes, which come after the change: a copy of the first row, and a new one.
    longer = [int(hashes[0]) ^ 1 << 9000, (1 << 16_000) - 1]
    labels = deduplicate([*hashes.tolist(), *longer], 17, "hamming").labels

    assert labels.group_id.tolist() == [*groups, 0, 12_001]
    assert changes


def test_real_places_have_the_greedy_labels(data_file):
    rows = read_csv(data_file("airports_merged.csv"))
    airports = np.array(
        [[float(row[name]) for name in row if name.startswith(("lat", "lon"))] for row in rows]
    )
    for degrees, metres, kept in [(airports, 2000, 17_500), (earthquakes(data_file)[0], 5000, 3337)]:
        lat, lon = np.radians(degrees).T
        on_sphere = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        found = deduplicate(degrees, metres, "haversine")

        assert len(found.kept) == kept
        np.testing.assert_array_equal(
            found.labels.group_id, greedy_by_tree(on_sphere, 2 * np.sin(metres / EARTH_RADIUS / 2))
        )


@pytest.mark.parametrize(("metric", "alpha"), [("euclidean", 0.6), (brute.manhattan, 1.2)])
def test_real_measurements_have_the_greedy_labels(metric, alpha, data_file):
    seeds = np.loadtxt(data_file("seeds_dataset.txt"))[:, :7]
    matrix = brute.distances(seeds, seeds, metric)
    groups = brute.greedy(matrix <= alpha)

    assert 20 < len(set(groups)) < 190
    brute.assert_labels(deduplicate(seeds, alpha, metric).labels, groups, matrix)


@pytest.mark.parametrize("alpha", [3, 10])
def test_real_titles_simhashes_have_the_greedy_labels(alpha, data_file):
    def simhash(text):
        digests = b"".join(hashlib.sha256("".join(one).encode()).digest()[:8] for one in brute.shingles(text))
        bits = np.unpackbits(np.frombuffer(digests, np.uint8)).reshape(-1, 64)
        return int.from_bytes(np.packbits(bits.mean(axis=0) > 0.5).tobytes())

    titles = real_text.product_titles(data_file("pricerunner_aggregate.csv").parent).texts
    hashes = list(map(simhash, titles[:2000]))
    matrix = brute.distances(hashes, hashes, "hamming")
    groups = brute.greedy(matrix <= alpha)

    assert 200 < len(set(groups)) < 1950
    brute.assert_labels(deduplicate(hashes, alpha, "hamming").labels, groups, matrix)


@pytest.mark.parametrize("dim", [1, 2, 12])
@pytest.mark.parametrize("origin", [1.7e15, 2.0**52, -9e15])
def test_whole_numbers_are_matched_however_large(dim, origin):
    steps = np.random.default_rng(0).integers(1, 3, 5000).cumsum()
    points = np.full((5000, dim), origin)
    points[:, 0] += steps
    labels = deduplicate(points, 1, exhaustive=True).labels

    np.testing.assert_array_equal(labels.group_id, greedy_by_tree(steps[:, None], 1))


def test_scale_gives_each_column_its_unit():
    labels = deduplicate([[0, 0], [900, 0], [0, 2]], 1, scale=[1000, 1]).labels

    assert (labels.group_id.tolist(), labels.group_distance[1]) == ([0, 0, 2], 0.9)


def test_coordinates_that_cannot_resolve_alpha_get_a_warning():
    assert "cannot resolve alpha" in deduplicate(1.7e18 + 10 * np.arange(100), 1).warnings[0]
