"""Bring live sources' stamps to one time base: the clock of the first source.

A stamp and its arrival differ by the clock's offset plus the time in transit, and the least
difference of the last seconds has the least transit in it. That is a clock's `lag`. Sources whose
lags agree share a clock, and their stamps are left alone. Any other is shifted to match.
"""

import logging
import math
from collections import deque
from collections.abc import Sequence

from streamkf.source import Sample

log = logging.getLogger(__name__)

_WINDOW = 2.0  # seconds of arrivals that give a lag
_SLEW = 0.05  # the most that a correction stretches an interval
_LEAP = 60.0  # seconds; a clock that gains this much at once has been set
_PARTED = 0.05  # seconds of drift that show two clocks not to be one
_REAL_TIME = 0.02  # a clock whose rate is further off than this is a replay or a simulation


class Clock:
    """One source's clock, as it looks from here. Times are in seconds."""

    def __init__(self, uri: str, kind: str) -> None:
        self.uri, self.kind = uri, kind
        """`shared`, `own`, or `auto` to judge by the lags."""
        self.shift = 0.0
        """What to add to a stamp, for the time base."""
        self.is_steered = False
        """Whether the shift follows the arrivals, or stays."""
        self.stamp = self.heard = self.first_lag = math.nan
        """The latest stamp and its arrival; the lag of the first since it was last set."""
        self.age = 0.0
        """For how long it has been heard since then. A silence counts for little."""
        self._lags: deque[tuple[float, float]] = deque()  # (age, lag), with the lags rising

    @property
    def is_known(self) -> bool:
        return bool(self._lags)

    @property
    def lag(self) -> float:
        return self._lags[0][1]

    @property
    def behind(self) -> float:
        """How far its shifted stamps are behind this computer's clock."""
        return self.lag - self.shift

    def hear(self, samples: Sequence[Sample], now: float) -> None:
        lags, lag = self._lags, now - samples[-1].time
        if lags:
            self.age += min(now - self.heard, _WINDOW / 4)
        else:
            self.age, self.first_lag = 0.0, now - samples[0].time
        while lags and lags[-1][1] >= lag:
            lags.pop()
        lags.append((self.age, lag))
        while lags[0][0] < self.age - _WINDOW:
            lags.popleft()
        self.stamp, self.heard = samples[-1].time, now

    def forget(self) -> None:
        self._lags.clear()


class TimeBase:
    """Shifts each source's stamps. Lags that are within `tolerance` seconds agree."""

    def __init__(self, clocks: Sequence[Clock], tolerance: float) -> None:
        self._clocks, self._tolerance = clocks, tolerance
        if any(clock.kind == "shared" for clock in clocks):
            clocks[0].kind = "shared"
        self._leader: Clock | None = None
        # For a clock that seems to be the leader's: (when, the leader's lag, its own error) once.
        self._marks: dict[Clock, tuple[float, float, float]] = {}

    def place(self, source: int, samples: Sequence[Sample], now: float) -> list[Sample]:
        """Return samples that arrived at `now`, with their times on the time base."""
        clock, placed = self._clocks[source], []
        first, before, silence = 0, clock.stamp, now - clock.heard
        for index, (stamp, _) in enumerate(samples):
            step = stamp - before
            if step < min(0, silence - self._tolerance) or step > silence + _LEAP:
                placed += self._place_run(clock, samples[first:index], now)
                log.warning("%s: its clock went from %g s to %g s.", clock.uri, before, stamp)
                clock.forget()
                first = index
            before, silence = stamp, 0.0
        return placed + self._place_run(clock, samples[first:], now)

    def give_up_on(self, source: int) -> None:
        """Set a source's shift anew, because its samples keep coming too late to be used."""
        clock = self._clocks[source]
        if clock.kind != "shared" and clock.is_known:
            log.warning("%s: its clock has fallen behind the others, and is set anew.", clock.uri)
            clock.forget()

    def _place_run(self, clock: Clock, samples: Sequence[Sample], now: float) -> list[Sample]:
        """Place samples between which the clock did not jump."""
        if not samples:
            return []
        before, was_known = clock.stamp, clock.is_known
        clock.hear(samples, now)
        self._leader = leader = self._leader or clock
        if not was_known:
            self._set(clock, samples[0].time, before)
        elif clock is not leader and leader.is_known:
            if clock.is_steered:
                return self._steered(clock, samples, before, clock.behind - leader.behind)
            self._watch_for_drift(clock, leader, now)
        if not clock.shift:
            return list(samples)
        return [Sample(time + clock.shift, values) for time, values in samples]

    def _set(self, clock: Clock, first: float, before: float) -> None:
        """Choose the shift for a clock that is new, or that has jumped from `before` to `first`."""
        others = [other for other in self._clocks if other is not clock and other.is_known]
        is_new = math.isnan(before)
        self._marks.clear()
        if twin := next((other for other in others if self._agree(clock, other, is_new)), None):
            twin.is_steered &= clock is not self._leader
            clock.shift, clock.is_steered = twin.shift, twin.is_steered
            if is_new and twin.kind == "auto":
                log.info("%s seems to share the clock of %s.", clock.uri, twin.uri)
            return
        floor = -math.inf if is_new else before + clock.shift - first  # time never goes back
        if others:
            guide = max(others, key=lambda other: other.heard)
            clock.shift = max(clock.lag - guide.behind, floor)
            if is_new:
                log.info("%s has its own clock; %+.3f s is added.", clock.uri, clock.shift)
        elif not is_new:
            clock.shift = floor
        clock.is_steered = clock is not self._leader and clock.kind != "shared"

    def _agree(self, one: Clock, other: Clock, is_new: bool) -> bool:
        if "own" in (one.kind, other.kind):
            return False
        if is_new and one.kind == other.kind == "shared":
            return True
        # Where a backlog or a fast replay spoils the lags, the first stamps still tell.
        apart = min(abs(one.lag - other.lag), abs(one.first_lag - other.first_lag))
        return apart <= self._tolerance

    def _steered(
        self, clock: Clock, samples: Sequence[Sample], before: float, error: float
    ) -> list[Sample]:
        """Work an error in the shift off gradually, so that the intervals stay nearly true."""
        if error < -self._tolerance:  # nothing arrives from the future
            clock.shift, error = clock.shift + error, 0.0
        placed = []
        for time, values in samples:
            change = max(-_SLEW, min(error, _SLEW)) * max(0.0, min(time - before, 1.0))
            clock.shift, error, before = clock.shift + change, error - change, time
            placed.append(Sample(time + clock.shift, values))
        return placed

    def _watch_for_drift(self, clock: Clock, leader: Clock, now: float) -> None:
        """Boards that were reset together look like one clock, until they drift apart."""
        is_settled = min(clock.age, leader.age) > _WINDOW and now - leader.heard < _WINDOW
        if clock.kind == "shared" or not is_settled:
            return
        error = clock.behind - leader.behind
        then, lag_then, error_then = self._marks.setdefault(clock, (now, leader.lag, error))
        drift, most = abs(error - error_then), _REAL_TIME * (now - then)
        if _PARTED < drift < most and abs(leader.lag - lag_then) < most:
            clock.is_steered = True
            log.warning(
                '%s drifts against %s, so it has its own clock after all. Say clock = "own" in '
                "its entry of `sources` to have that corrected from the start.",
                *(clock.uri, leader.uri),
            )
