"""Normalised squared errors against their chi-square bounds."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri


def chi_square_quantile(probability: float, freedom: ArrayLike) -> Any:
    return chdtri(freedom, 1 - probability)


def bounds_of_mean(freedom: ArrayLike, probability: float = 0.95) -> tuple[Any, Any]:
    """Return the interval of a chi-square over its degrees of freedom."""
    tail = (1 - probability) / 2
    with np.errstate(all="ignore"):
        low, high = (chi_square_quantile(p, freedom) / freedom for p in (tail, 1 - tail))
    return low, high


class Consistency(NamedTuple):
    """NEES or NIS. Each mean is for one degree of freedom, so it is 1 for an honest filter."""

    total: np.ndarray
    """For each step, the sum over runs."""
    freedom: np.ndarray
    """For each step, the degrees of freedom in that sum."""
    independence: float = 1.0
    """The share of the degrees of freedom that count over many steps: errors outlast a step."""

    @property
    def mean(self) -> float | None:
        """Over all steps and runs; None if there is nothing to judge."""
        return float(self.total.sum() / self.freedom.sum()) if self.freedom.any() else None

    @property
    def by_step(self) -> np.ndarray:
        """NaN at a step with nothing to judge."""
        return np.asarray(self.total / np.where(self.freedom > 0, self.freedom, np.nan))

    def bounds(self, probability: float = 0.95) -> tuple[float, float] | None:
        """Return where an honest filter's `mean` lies."""
        if not self.freedom.any():
            return None
        freedom = max(self.independence * self.freedom.sum(), self.freedom.max())
        low, high = bounds_of_mean(freedom, probability)
        return float(low), float(high)

    def step_bounds(self, probability: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return where an honest filter's `by_step` lies."""
        return bounds_of_mean(self.freedom, probability)

    def over(self, steps: slice) -> "Consistency":
        return self._replace(total=self.total[steps], freedom=self.freedom[steps])
