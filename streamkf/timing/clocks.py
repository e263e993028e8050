"""Tell when readings with no stamps were taken: by a count, or by their arrival."""

import math
from time import perf_counter
from time import time as wall_clock

_LONGEST_BURST = 0.1  # seconds that a link may sit on a reading; any longer is a pause
_MEMORY = 5.0  # seconds over which the rate is averaged
_PULL = 0.02  # how much of its lateness a burst adds to the clock
_EPOCH = wall_clock() - perf_counter()


def now() -> float:
    """Return the seconds since 1970, on a clock that is never set back."""
    return _EPOCH + perf_counter()


class RateClock:
    """Counts readings at a known rate, from zero. The count runs on through a silence."""

    def __init__(self, rate: float) -> None:
        self._rate, self._count, self._heard = rate, 0, math.nan

    def stamps(self, count: int, arrival: float) -> list[float]:
        missed = (arrival - self._heard) * self._rate - count
        if missed > max(5, self._rate / 2):
            self._count += round(missed)
        first, self._count, self._heard = self._count, self._count + count, arrival
        return [n / self._rate for n in range(first, self._count)]


class ArrivalClock:
    """Spaces evenly the readings that a link delivers in bursts.

    A reading can arrive late but never early, so the clock follows the earliest arrivals.
    """

    def __init__(self) -> None:
        self._last = self._heard = math.nan
        self._seconds = self._readings = 0.0

    def stamps(self, count: int, arrival: float) -> list[float]:
        elapsed, self._heard = arrival - self._heard, arrival
        period = self._seconds / self._readings if self._readings else elapsed / count
        lateness = arrival - (self._last + count * period)
        if math.isnan(lateness):  # the first burst, with nothing to space it by
            start, end = arrival - count * 1e-3, arrival
        elif lateness > _LONGEST_BURST:
            start, end = arrival - count * period, arrival
        else:
            keep = math.exp(-elapsed / _MEMORY)
            self._seconds = keep * self._seconds + elapsed
            self._readings = keep * self._readings + count
            start, end = self._last, arrival - (1 - _PULL) * max(lateness, 0.0)
        self._last = end = max(end, start + count * 1e-6)
        return [start + (end - start) * (n + 1) / count for n in range(count)]
