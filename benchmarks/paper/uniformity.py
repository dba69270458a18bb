"""The paper's two measures of uniformity, and what a perfect sampler would score on them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from benchmarks.data import Labels

TITLES = ["stdDevNm", "chance", "maxDevNm", "chance", "p"]


@dataclass(frozen=True)
class Tally:
    """How often each group was drawn, in runs that each drew `k` different groups."""

    counts: Labels
    k: int = 1

    @property
    def std_dev_nm(self) -> float:
        return float(self.counts.std() / self.counts.mean())

    @property
    def max_dev_nm(self) -> float:
        return float(np.abs(self.counts / self.counts.mean() - 1).max())

    @property
    def chance_std_dev_nm(self) -> float:
        """A perfect sampler's root mean square: each of its counts is binomial."""
        return math.sqrt((1 - self.k / len(self.counts)) / self.counts.mean())

    @property
    def chance_max_dev_nm(self) -> float:
        """A perfect sampler's median, taking its counts as normal and independent."""
        return float(stats.halfnorm.ppf(0.5 ** (1 / len(self.counts)))) * self.chance_std_dev_nm

    @property
    def p_value(self) -> float:
        """The chance that a perfect sampler's stdDevNm is at least this large: the chi-square test."""
        freedom = len(self.counts) - 1
        return float(stats.chi2.sf(freedom * (self.std_dev_nm / self.chance_std_dev_nm) ** 2, freedom))

    def cells(self) -> list[str]:
        deviations = (self.std_dev_nm, self.chance_std_dev_nm, self.max_dev_nm, self.chance_max_dev_nm)
        return [*(f"{each:.3f}" for each in deviations), f"{self.p_value:.2f}"]
