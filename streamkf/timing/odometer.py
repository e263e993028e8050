"""How far into a stored run each sample is."""

import math
from collections.abc import Sequence

import numpy as np

from streamkf.source import Sample

NEAR = 1e-6
"""Seconds within which two places are the same; epoch stamps are rounded by a fifth of that."""

NEW_CLOCK = 1.0
"""Seconds, beyond what may be late, by which a stamp goes back if its clock has restarted."""


class Odometer:
    """Counts seconds after the first sample. Where the clock restarts, the count goes on."""

    def __init__(self, late: float) -> None:
        self.zero = math.nan
        """The time on the present clock at which the count would have been 0."""
        self.furthest = 0.0
        self._back, self._last = NEW_CLOCK + late, math.nan

    def places(self, samples: Sequence[Sample]) -> np.ndarray:
        """Return the count at each of the next samples. It stands still for one that is late."""
        times = np.array([time for time, _ in samples])
        if math.isnan(self.zero):
            self.zero = self._last = times[0]
        steps = times - np.concatenate([[self._last], times[:-1]])
        zeros = self.zero + np.cumsum(steps * (steps < -self._back))
        places = np.maximum.accumulate(np.maximum(times - zeros, self.furthest))
        self.zero, self._last, self.furthest = float(zeros[-1]), times[-1], float(places[-1])
        return places
