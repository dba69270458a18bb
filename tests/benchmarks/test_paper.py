"""The paper's data sets and measures, the shortcut to its run counts, and the command."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from benchmarks.paper import counts, datasets, shortcut
from benchmarks.paper.__main__ import main
from benchmarks.paper.experiment import CAPACITY
from benchmarks.paper.uniformity import Tally
from neardistinct.sketches import Estimate

SHAPES = {"Rand5": (500, 5), "Rand20": (500, 20), "Yacht": (308, 7), "Seeds": (210, 8)}
FILES = {"Yacht": "yacht_hydrodynamics.data", "Seeds": "seeds_dataset.txt"}


@pytest.fixture(scope="module", params=datasets.NAMES)
def data(request, data_file):
    file = FILES.get(request.param.removesuffix("-pl"))
    return datasets.build(request.param, file and data_file(file).parent)


def test_a_data_set_is_built_as_the_paper_says(data):
    assert (data.groups, data.dim) == SHAPES[data.name.removesuffix("-pl")]
    assert data.runs == (200_000 if data.name.startswith("Rand") else 500_000)
    groups = [data.points[data.labels == group] for group in range(data.groups)]
    copies = sorted((len(group) - 1 for group in groups), reverse=True)
    if data.name.endswith("-pl"):
        assert copies == [-(-data.groups // place) for place in range(1, data.groups + 1)]
    else:
        assert 1 <= copies[-1] < 5
        assert 95 < copies[0] <= 100
    # Copies move up every axis, so a group's original is its lowest corner.
    originals = [group.min(axis=0) for group in groups]
    assert pdist(originals).min() == pytest.approx(1)
    moves = np.linalg.norm(data.points - np.array(originals)[data.labels], axis=1)
    assert 0.49 < moves.max() * data.dim**1.5 < 0.5
    assert (np.diff(data.labels) < 0).mean() > 0.4


def test_the_shortcut_gives_the_sketchs_own_answers_seed_by_seed(data):
    quick, shipped = shortcut.from_groups(data, CAPACITY, 100), shortcut.from_sketches(data, CAPACITY, 100)
    assert quick.drawn.tolist() == shipped.drawn.tolist()
    assert quick.estimates == pytest.approx(shipped.estimates, rel=1e-12)


def test_the_shortcut_is_refused_where_it_differs_from_the_sketch():
    data = datasets.build("Rand5-pl")
    with pytest.raises(AssertionError, match="Rand5-pl, the shortcut and the sketch differ at seed"):
        shortcut.checked(dataclasses.replace(data, labels=data.labels // 2), CAPACITY, runs=20, checks=20)


def test_the_papers_bounds_hold_at_its_run_count_where_row_sampling_is_far_out():
    data = datasets.build("Rand5-pl")
    ours = Tally(np.bincount(shortcut.from_groups(data, CAPACITY, data.runs).drawn))
    of_rows = Tally(np.bincount(np.random.default_rng(0).choice(data.labels, data.runs)))
    print(ours.cells(), of_rows.cells())
    assert ours.std_dev_nm <= 0.1 < 1 < of_rows.std_dev_nm
    assert ours.max_dev_nm <= 0.2
    assert ours.p_value > 0.001 > of_rows.p_value


def test_the_measures_of_a_small_tally():
    tally = Tally(np.array([4, 12, 12, 12]))
    assert tally.std_dev_nm == pytest.approx(12**0.5 / 10)
    assert tally.max_dev_nm == pytest.approx(0.6)


@pytest.mark.parametrize("k", [1, 20])
def test_the_chance_levels_are_those_of_a_perfect_sampler(k):
    rng = np.random.default_rng(0)
    draws = (rng.random((1000, 50)).argpartition(k)[:, :k] for _ in range(300))
    tallies = [Tally(np.bincount(each.ravel(), minlength=50), k) for each in draws]
    std_dev, max_dev, p = np.array([(each.std_dev_nm, each.max_dev_nm, each.p_value) for each in tallies]).T
    assert np.sqrt(np.mean(std_dev**2)) == pytest.approx(tallies[0].chance_std_dev_nm, rel=0.02)
    assert np.median(max_dev) == pytest.approx(tallies[0].chance_max_dev_nm, rel=0.06)
    assert np.mean(p < 0.5) == pytest.approx(0.5, abs=0.1)


def test_bias_spread_and_coverage_of_known_estimates():
    estimates = [Estimate(value, value - 15, value + 15, exact=False) for value in (90, 110, 130)]
    found = counts.Accuracy.of(estimates, 100)
    assert (found.bias, found.spread, found.coverage) == pytest.approx((0.1, 0.2, 2 / 3))


@pytest.mark.parametrize("case", counts.CASES, ids=str)
def test_each_counted_stream_has_the_number_of_groups_that_it_claims(case):
    found = counts.accuracy(case, groups=10, seeds=3)
    assert (found.bias, found.spread, found.coverage) == (0, 0, 1)


def test_the_command_prints_every_table_and_draws_every_plot(tmp_path, capsys):
    main(["--sets", "Rand5-pl", "--scale", "0.0005", "--most-groups", "100", "--images", str(tmp_path)])
    printed = capsys.readouterr().out
    assert printed.count("\n|---") == 5
    assert "| Rand5-pl | 4,178 | 500 | 100 |" in printed
    assert "nan" not in printed
    assert {file.name for file in tmp_path.iterdir()} == {"histograms.png", "age_bias.png", "counts.png"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([], "yacht_hydrodynamics.data is needed"), (["age"], "there is no part 'age': choose from")],
)
def test_the_command_explains_a_mistake(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([*arguments, "--data", str(tmp_path)])
    assert message in capsys.readouterr().err
