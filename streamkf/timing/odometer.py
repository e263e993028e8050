"""How far into a stored run each sample is."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

NEAR = 1e-6
"""Seconds within which two places are the same; epoch stamps are rounded by a fifth of that."""

NEW_CLOCK = 1.0
"""Seconds, beyond what may be late, by which a stamp goes back if its clock has restarted."""


class Odometer:
    """Counts seconds after the first sample. Where the clock restarts, the count goes on."""

    def __init__(self, late: float) -> None:
        self.zeros = np.empty(0)
        """For each of the latest samples, the time on its clock at which the count was 0."""
        self.furthest = 0.0
        self._back, self._last = NEW_CLOCK + late, math.nan

    def places(self, samples: Sequence[tuple[float, Any]]) -> np.ndarray:
        """Return the count at each of the next samples. It stands still for one that is late."""
        times = np.array([time for time, _ in samples])
        if math.isnan(self._last):
            self.zeros, self._last = times[:1], times[0]
        steps = times - np.concatenate([[self._last], times[:-1]])
        self.zeros = self.zeros[-1] + np.cumsum(steps * (steps < -self._back))
        places = np.maximum.accumulate(np.maximum(times - self.zeros, self.furthest))
        self._last, self.furthest = times[-1], float(places[-1])
        return places
