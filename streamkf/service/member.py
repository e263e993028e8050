"""One key's part of a keyed pipeline."""

import math
import time
from collections import Counter, defaultdict
from itertools import groupby
from operator import itemgetter

from streamkf.model.schema import Config
from streamkf.service.stream import Stream
from streamkf.sink import Sink
from streamkf.source import Phase, Sample
from streamkf.timing.arrivals import IDLE
from streamkf.timing.screen import StampScreen

_STUMBLE = 1.0  # seconds; a clock that goes back further is a new one
_LONGEST_WAIT = 60.0  # seconds; a longer pause in a file is skipped


class Member:
    """A key's stream, and a screen for its stamps from each source."""

    def __init__(self, config: Config, sink: Sink, late: float, turn: int) -> None:
        self.stream = Stream(config, [sink])
        self.stream.estimator.timeline.late = late
        self.turn = turn
        """When in each second its status is sent."""
        self.heard = time.monotonic()
        self.gathered: list[tuple[int, Sample]] = []
        """The samples that wait to be filtered, each with the index of its source."""
        self._sink = sink
        # As for a live source even in a file: looking further ahead would hold a key back.
        self._screens = defaultdict[int, StampScreen[Sample]](
            lambda: StampScreen(config.filter.late or 0.0, live=True)
        )
        self._origin = self._latest = math.nan
        self._interval = 0.0

    @property
    def screened_out(self) -> Counter[str]:
        dropped = Counter[str]()
        for screen in self._screens.values():
            dropped.update(screen.dropped)
        return dropped

    def due(self, stamp: float, speed: float, present: float) -> float:
        """Return when a stored sample should go. A new clock starts from the `present`."""
        step, usual = stamp - self._latest, self._interval
        self._latest, self._interval = stamp, step
        if not -_STUMBLE < step < _LONGEST_WAIT * speed:
            self._origin, self._interval = present - stamp / speed, 0.0
        elif step > _STUMBLE + 2 * usual:
            return present  # it may be wild; if it is not, the next sample does the waiting
        return self._origin + stamp / speed

    async def filter(self) -> None:
        if not self.stream.samples:
            await self.report("waiting")  # so that subscribers have the units from the start
        gathered, self.gathered = self.gathered, []
        samples = []
        for source, rows in groupby(gathered, itemgetter(0)):
            samples += self._screens[source].feed(map(itemgetter(1), rows))
        await self.stream.take(samples)

    def has_waited(self, seconds: float) -> bool:
        """Return whether a silence this long should release a sample that is held."""
        return seconds > max((s.patience(IDLE) for s in self._screens.values()), default=IDLE)

    async def flush(self, *, is_last: bool) -> None:
        """Filter all that waits, since no more is coming: for now, or ever."""
        if self.gathered:
            await self.filter()
        for screen in list(self._screens.values()):
            if is_last or screen.is_holding:
                await self.stream.take(screen.flush())

    def abandon(self) -> int:
        """Forget the samples that wait, and return how many they were."""
        count, self.gathered = len(self.gathered), []
        return count + sum(len(screen.flush()) for screen in self._screens.values())

    async def report(self, phase: Phase) -> None:
        await self._sink.status(self.stream.status(phase, self.screened_out))
