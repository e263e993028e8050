"""Time the free swings, apart from any filter, so that one can be checked against the other."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from streamkf_drivers.video.free_swing import FEWEST_PERIODS, fit_free_swing

_MOST_MISFIT = 0.03  # of the amplitude, at any time
_MARGIN = 0.25  # periods that are watched on either side of those timed, for a hand
_SMALLEST = 3.0  # pixels of amplitude


class Timing(NamedTuple):
    period: float
    """Of small swings."""
    since: float
    """When the swings that it was measured from began."""


class Stopwatch:
    """Measures each stretch of free swinging once, so that no two timings share an error."""

    def __init__(self, frequency: float, radius: float) -> None:
        """`frequency` is a rough one, in rad/s, and `radius` is the arc's, in pixels."""
        self._frequency, self._smallest = frequency, _SMALLEST / radius
        self._seen: deque[tuple[float, float]] = deque()

    def clear(self) -> None:
        self._seen.clear()

    def add(self, time: float, angle: float) -> Timing | None:
        """Take a sighting, and return a timing if it completes one."""
        seen, period = self._seen, math.tau / self._frequency
        if seen and time - seen[-1][0] > period / 2:
            seen.clear()
        seen.append((time, angle))
        if time - seen[0][0] < (FEWEST_PERIODS + 2 * _MARGIN) * period:
            return None
        timing = self.read()
        kept_from = time - 2 * _MARGIN * period if timing else seen[0][0] + period / 12
        while seen and seen[0][0] < kept_from:
            seen.popleft()
        return timing

    def read(self) -> Timing | None:
        """Return a timing from the sightings so far, if the bob swung freely through them."""
        times, angles = np.array(self._seen).reshape(-1, 2).T
        period = math.tau / self._frequency
        spare = np.ptp(times) - 0.9 * FEWEST_PERIODS * period if len(times) else 0
        if spare <= 0 or np.ptp(angles) < 2 * self._smallest:
            return None
        margin = min(spare / 2, _MARGIN * period)
        swing = fit_free_swing(times, angles, self._frequency, margin)
        if swing is None or not swing.is_natural:
            return None
        is_timed = (times > times[0] + margin) & (times < times[-1] - margin)
        if swing.misfits[is_timed].max() > _MOST_MISFIT:
            return None
        # A bob that is held where it will turn keeps close to the swing for a moment before.
        strays = times[(swing.misfits > _MOST_MISFIT) & (times <= times[0] + margin)]
        ends = times[(swing.misfits > 2 * _MOST_MISFIT) & (times >= times[-1] - margin)]
        if len(ends) > 2 or (len(strays) and strays[-1] > times[0] + margin / 3):
            return None
        self._frequency = swing.frequency
        return Timing(swing.period, float(strays[-1] + period / 16 if len(strays) else times[0]))
