"""Put several live sources' samples in order, waiting for a slow source but not for a dead one."""

import math
from collections import Counter, deque
from collections.abc import Sequence

from streamkf.sink import Instant
from streamkf.source import Sample
from streamkf.timing.merge import end_of_instant
from streamkf.timing.timebase import TimeBase

_OVERDUE = 0.5  # seconds past its usual interval after which a source is not waited for
_LONGEST_WAIT = 2.0  # seconds, for any one sample; about what a board takes to boot
_LOST = 1.0  # seconds of nothing but late samples, after which a source's clock is not believed
_EARLIEST = 0.8  # of a source's shortest interval: its next sample is expected no sooner


class _Lane:
    """One source's samples that wait, and what is expected of it next."""

    def __init__(self, delay: float) -> None:
        self.delay = delay
        self.waiting: deque[tuple[Sample, float]] = deque()  # each with its arrival
        self.latest = -math.inf
        self.intervals: deque[float] = deque(maxlen=16)
        self.awaited_until = -math.inf
        self.late_since = math.inf

    def add(self, samples: Sequence[Sample], now: float) -> None:
        for time, values in samples:
            time -= self.delay
            self.waiting.append((Sample(time, values), now))
            if time > self.latest > -math.inf:
                self.intervals.append(time - self.latest)
            self.latest = max(time, self.latest)
        usual = sorted(self.intervals)[len(self.intervals) // 2] if self.intervals else 0.0
        self.awaited_until = now + usual + _OVERDUE


class Fusion:
    """Takes samples as they arrive, and gives them back in order. `now` is any steady clock.

    The filter can put a sample in its place up to `late` seconds afterwards. If `eager`, that is
    relied on, and a sample waits only when it is further than that ahead of another source.
    Otherwise it waits for all that is expected before it.
    """

    def __init__(self, base: TimeBase, delays: Sequence[float], late: float, eager: bool) -> None:
        self.dropped: Counter[str] = Counter()
        self._base, self._late, self._eager = base, late, eager
        self._lanes = [_Lane(delay) for delay in delays]
        self._front = -math.inf  # the latest time given out
        # Clocks are compared once every source has spoken; until then, batches are kept here.
        self._early: list[tuple[int, Sequence[Sample], float]] = []
        self._unheard = set(range(len(delays)))

    @property
    def held(self) -> int:
        """How many samples are waiting."""
        early = sum(len(samples) for _, samples, _ in self._early)
        return early + sum(len(lane.waiting) for lane in self._lanes)

    def add(self, source: int, samples: Sequence[Sample], now: float) -> None:
        """Take a source's next samples. No samples at all mean that it has ended."""
        self._early.append((source, samples, now))
        self._unheard.discard(source)

    def take(self, now: float) -> list[Instant]:
        """Return the instants that need wait no longer."""
        if self._unheard and now < self.deadline(now):
            return []
        self._admit()
        lanes, instants = self._lanes, list[Instant]()
        horizon = min(
            (self._horizon(lane) for lane in lanes if now < lane.awaited_until), default=math.inf
        )
        while heads := [(i, *lane.waiting[0]) for i, lane in enumerate(lanes) if lane.waiting]:
            first = min(sample.time for _, sample, _ in heads)
            if first > horizon and all(now < arrival + _LONGEST_WAIT for *_, arrival in heads):
                break
            last = end_of_instant(first)
            instant = [(i, lanes[i].waiting.popleft()[0]) for i, s, _ in heads if s.time <= last]
            if self._is_in_time(instant, now):
                instants.append(instant)
        return instants

    def deadline(self, now: float) -> float:
        """Return when to call `take` again if nothing arrives."""
        if self._unheard:
            arrivals = (arrival for _, samples, arrival in self._early if samples)
            return next(arrivals, math.inf) + _LONGEST_WAIT
        limits = [lane.waiting[0][1] + _LONGEST_WAIT for lane in self._lanes if lane.waiting]
        if not limits:
            return math.inf
        return min(
            limits + [lane.awaited_until for lane in self._lanes if lane.awaited_until > now]
        )

    def _admit(self) -> None:
        # By source, so that the first source's clock becomes the time base.
        for source, samples, arrival in sorted(self._early, key=lambda batch: batch[0]):
            if samples:
                self._lanes[source].add(self._base.place(source, samples, arrival), arrival)
            else:
                self._lanes[source].awaited_until = -math.inf
        self._early.clear()
        self._unheard.clear()

    def _horizon(self, lane: _Lane) -> float:
        """Return the time up to which the other sources need not wait for this one."""
        if self._eager:
            return lane.latest + self._late
        shortest = min(lane.intervals) if len(lane.intervals) >= 3 else 0.0
        return lane.latest + min(_EARLIEST * shortest, self._late)

    def _is_in_time(self, instant: Instant, now: float) -> bool:
        """Drop what is too late here: the filter would take a run of it for a new clock."""
        time = instant[0][1].time
        self._front = max(self._front, time)
        is_in_time = self._front <= end_of_instant(time + self._late)
        for source, _ in instant:
            lane = self._lanes[source]
            lane.late_since = math.inf if is_in_time else min(lane.late_since, now)
            if now - lane.late_since > _LOST:
                self._base.give_up_on(source)
                lane.late_since = math.inf
        if not is_in_time:
            self.dropped["late"] += len(instant)
        return is_in_time
