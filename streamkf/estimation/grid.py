"""The grid of `filter.period`, whose phase follows the stamps. filter.c.in has the same in C."""

from math import atan2, cos, inf, nan, sin, tau, ulp

MEMORY = 128  # stamps that the phase is averaged over
EVIDENCE = 12.0  # the sum's miss, squared, over its weight; by chance it is about 0.5
LONGEST_MOVE = 0.2  # periods; an interval must still round to its number of periods
OPENING_REACH = 0.7  # periods; how far a stamp may be from its place while the phase is unsure


class Grid:
    """Times a period apart, through the first stamp until the stamps as a whole say otherwise.

    Each stamp is a unit vector at its phase. The grid moves when their sum points clearly away
    from it, so it stays where it is for stamps that are exact, jitter about it, or have no rhythm.
    """

    def __init__(self, period: float) -> None:
        self.period = period
        self._origin = nan
        self._stamp = self._time = -inf  # the latest in order: as written, and on the grid
        self._cos = self._sin = self._weight = 0.0
        self._opening = MEMORY  # counts down while each stamp is one period after the last

    def take(self, stamps: list[float]) -> list[float]:
        """Snap and follow stamps that are in order."""
        times = []
        for stamp in stamps:
            times.append(time := self.snap(stamp))
            self.follow(stamp, time)
        return times

    def snap(self, stamp: float) -> float:
        """Return a stamp's time on the grid."""
        period, since = self.period, stamp - self._origin
        if not abs(since) < 1e15 * period:
            return stamp
        place = round(since / period)
        if self._opening:
            # The first stamp may be the odd one out, so the next place gets the benefit of doubt.
            following = round((self._time - self._origin) / period) + 1
            misses = since / period - following, (stamp - self._stamp) / period - 1
            if max(map(abs, misses)) < OPENING_REACH:
                place = following
        time = self._origin + period * place
        if time < self._time + period / 2 and (
            stamp >= self._stamp or time > self._time - period / 2
        ):
            return self._time
        # A stamp that is on the grid but for rounding is published as it was written.
        return stamp if abs(time - stamp) <= 1e-9 * period + 2 * ulp(stamp) else time

    def follow(self, stamp: float, time: float) -> None:
        """Learn from a stamp that was accepted, and snapped to `time`."""
        period = self.period
        if self._time == -inf:
            self._origin = stamp
        elif self._opening:
            is_next = abs(time - self._time - period) < period / 2
            self._opening = self._opening - 1 if is_next else 0
        if not abs(stamp - self._origin) < 1e15 * period:
            self._stamp, self._time = stamp, time
            return
        # Stamps that crowd into one period are not separate evidence.
        weight = 2 * abs(stamp - self._stamp) / period
        weight = 1.0 if weight > 1 else weight
        phase, kept = tau * (stamp - time) / period, 1 - weight / MEMORY
        x = self._cos = kept * self._cos + weight * cos(phase)
        y = self._sin = kept * self._sin + weight * sin(phase)
        self._weight = kept * kept * self._weight + weight
        if time > self._time and y * y + (x * x if x < 0 else 0) > EVIDENCE * self._weight:
            turn = max(-tau * LONGEST_MOVE, min(atan2(y, x), tau * LONGEST_MOVE))
            self._origin += period * turn / tau
            self._cos, self._sin = x * cos(turn) + y * sin(turn), y * cos(turn) - x * sin(turn)
        if time >= self._time:
            self._stamp, self._time = stamp, time
