"""A belief held as samples: their moments, with angles on a circle, and resampling."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamkf.filters.roots import whitening


class Cloud(NamedTuple):
    """Samples, as their mean and a column of deviations each. No cloud is ever changed."""

    mean: np.ndarray
    deviations: np.ndarray
    log_weights: np.ndarray | None
    """Of weights that add up to 1; None where all are equal."""

    @property
    def members(self) -> np.ndarray:
        return np.asarray(self.mean[:, np.newaxis] + self.deviations)

    @property
    def weights(self) -> np.ndarray:
        return _weights(self.deviations.shape[1], self.log_weights)

    def covariance(self) -> np.ndarray:
        count, scaled = self.deviations.shape[1], self.deviations
        if self.log_weights is not None:
            scaled = scaled * np.sqrt(count * self.weights)
        return np.asarray(scaled.dot(scaled.T) / (count - 1))

    def stretched(self, added: np.ndarray) -> "Cloud":
        """Return the cloud with this added to its covariance, along the directions that it has."""
        P = self.covariance()
        W = whitening(P)
        shares, axes = np.linalg.eigh(np.nan_to_num(W @ added @ W.T))
        growth = (axes * (np.sqrt(np.fmax(1 + shares, 0)) - 1)) @ axes.T
        return self._replace(deviations=self.deviations + P @ W.T @ growth @ W @ self.deviations)

    def first(self, rows: int) -> "Cloud":
        return Cloud(self.mean[:rows], self.deviations[:rows], self.log_weights)


def cloud_of(
    members: np.ndarray, turns: Sequence[float], log_weights: np.ndarray | None = None
) -> Cloud:
    """Return the cloud of these columns. `turns` has a full turn for each angle, else 0."""
    weights = _weights(members.shape[1], log_weights)
    # Measuring from a member keeps the variance of a state that is known exactly at zero.
    origin = members[:, 0 if log_weights is None else log_weights.argmax()]
    deviations = members - origin[:, np.newaxis]
    for row, turn in enumerate(turns):
        if turn and not abs(deviations[row]).max() < turn / 4:
            _unwrap(deviations[row], turn, weights)
    shift = deviations.dot(weights)
    deviations -= shift[:, np.newaxis]
    return Cloud(origin + shift, deviations, log_weights)


@lru_cache(maxsize=8)
def equal_weights(count: int) -> np.ndarray:
    return np.full(count, 1 / count)


def _weights(count: int, log_weights: np.ndarray | None) -> np.ndarray:
    return equal_weights(count) if log_weights is None else np.exp(log_weights)


def _unwrap(angles: np.ndarray, turn: float, weights: np.ndarray) -> None:
    """Bring angles within half a turn of their circular mean, in place."""
    radians = angles * (math.tau / turn)
    middle = math.atan2(np.sin(radians) @ weights, np.cos(radians) @ weights)
    angles -= turn * np.rint((radians - middle) / math.tau)


def systematic(weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return whom to copy: each member N times its share of the weight, rounded up or down."""
    count, ends = len(weights), np.cumsum(weights)
    teeth = (np.arange(count) + random.random()) * (ends[-1] / count)
    last = np.flatnonzero(weights)[-1]  # rounding can put the last tooth past the end
    return np.asarray(np.searchsorted(ends[:last], teeth, side="right"))
