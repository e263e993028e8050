"""Carry a clock's stamps over its wrap-arounds. A reboot still shows, as time going back."""

import math
from itertools import pairwise
from typing import NamedTuple, Self

_HOUR, _DAY = 3600, 86_400
_JUMP = 2**15 / 1e3  # seconds; a shorter step passes no wrap, even of 16 bits of milliseconds


class _Dial(NamedTuple):
    """Reads from `low` to `high`, and wraps by `span`. A gap there of over `reach` is a restart."""

    low: float
    high: float
    span: float
    reach: float


def _counter(span: float, reach: float = 0.0) -> _Dial:
    return _Dial(-span / 2, span, span, max(reach, span / 4000))  # it may be signed


def _face(start: float, end: float, reach: float) -> _Dial:
    return _Dial(start, end + 1, end - start, reach)  # with room for a leap second


class Unwrapper:
    """Takes one clock's stamps in order, in seconds.

    `tick` is the seconds in one of its counts. With None, it may be any of the usual counters.
    """

    def __init__(self, tick: float | None = None) -> None:
        self._last, self._interval, self._carried = math.nan, 0.0, 0.0
        self._dials = [_face(0, _DAY, 60)]
        if tick in (None, 1e-3):
            self._dials.append(_counter(2**16 / 1e3))
        if tick is None or 1e-6 <= tick <= 1e-3:
            self._dials += _counter(2**32 / 1e3), _counter(2**32 / 1e6)
            self._dials += [_counter(2**32 * tick, 10)] if tick else []

    @classmethod
    def for_readings(cls, *, has_hours: bool) -> Self:
        """For stamps like 23:59:59 or 59:59. With no AM or PM, 1:00:00 follows 12:59:59."""
        self, days = cls(), [_face(0, _DAY, _DAY / 4), _face(_HOUR, 13 * _HOUR, 60)]
        self._dials = days if has_hours else [_face(0, _HOUR, _HOUR / 4)]
        return self

    def unwrap(self, time: float) -> float:
        if abs(step := time - self._last) > _JUMP:
            span = self._span(*sorted((time, self._last)))
            if step < 0 or self._carried >= span:  # forward is a straggler from before a wrap
                self._carried -= math.copysign(span, step)
        elif step > 0:
            self._interval = step
        if time == time:
            self._last = time
        return time + self._carried

    def unwrap_all(self, times: list[float]) -> list[float]:
        """Do as `unwrap` would for each, at little cost where no wrap can be among them."""
        known = [self._last, *times]
        is_calm = known == sorted(known) and not self._carried
        if not (math.isfinite(sum(known)) and (is_calm or max(known) - min(known) <= _JUMP)):
            return list(map(self.unwrap, times))
        steps = (later - earlier for later, earlier in pairwise(reversed(known)))
        self._interval = next((step for step in steps if 0 < step <= _JUMP), self._interval)
        self._last = known[-1]
        return [time + self._carried for time in times] if self._carried else times

    def _span(self, lower: float, higher: float) -> float:
        """Return the span of the dial that wraps between two stamps, or 0."""
        for low, high, span, reach in self._dials:
            slack = max(reach, min(10 * self._interval, span / 10))
            if low <= lower and higher <= high and abs(higher - lower - span) <= slack:
                return span
        return 0.0
