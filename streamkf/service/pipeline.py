"""The pipeline: sources to channels to the estimator to sinks, with bounded memory."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, aclosing
from typing import Any

from streamkf.errors import InputError
from streamkf.service.feed import Feed
from streamkf.service.stream import Stream
from streamkf.sink import Sink
from streamkf.source import STALE, Phase
from streamkf.timing.pacing import Pacer

log = logging.getLogger(__name__)

_CHUNK = 256  # samples filtered in one go
_TURN = 0.005  # seconds of work after which other tasks get the loop


class Pipeline:
    """Runs a feed through its config's filter, until the feed ends or the task is cancelled."""

    def __init__(
        self, feed: Feed, sinks: Sequence[Sink], *, speed: float | None = None, tick: float = 0.0
    ) -> None:
        """Stored sources go at `speed` times real time, or flat out. For `tick`, see `Pacer`."""
        self.feed, self.sinks = feed, sinks
        self.stream = Stream(feed.config, sinks)
        self._speed, self._tick = speed, tick
        self._heard: float | None = None
        self._ended = False
        self._range_warned = False
        feed.recorders = [sink for sink in sinks if sink.keeps_samples]

    @property
    def phase(self) -> Phase:
        if self._ended:
            return "ended"
        phases = {source.phase for source in self.feed.sources}
        if "running" not in phases and "stale" in phases:
            return "stale"
        if self._heard is None or not self.stream.tally.estimates:
            return "waiting"
        return "stale" if self.feed.live and time.monotonic() - self._heard > STALE else "running"

    def status(self) -> dict[str, Any]:
        """Return the status message."""
        status = self.stream.status(self.phase, self.feed.dropped)
        return status | {"sources": self.feed.source_statuses()}

    async def run(self, ready: Callable[[], Awaitable[None]] | None = None) -> None:
        """Open everything, await `ready`, and filter. Whatever happens, the sinks are finished."""
        async with self.feed, AsyncExitStack() as stack:
            self.feed.check()
            self.stream.estimator.timeline.late = self.feed.late
            for sink in self.sinks:
                await sink.open(self.feed.sources)
                stack.push_async_callback(self._finish, sink)
            stack.callback(setattr, self, "_ended", True)
            work = asyncio.create_task(self._filter(ready))
            try:
                await self._report_while(work)
            finally:
                work.cancel()
                await asyncio.wait([work])
            work.result()
            if self.stream.samples:
                self.feed.channels.check()
            self.stream.check_outcome()

    async def _filter(self, ready: Callable[[], Awaitable[None]] | None) -> None:
        if ready is not None:
            await ready()
        await self._report()  # a subscriber that was waited for gets the units first
        batches = self.feed.batches()
        if self._speed is not None and not self.feed.live:
            pacer = Pacer(self._speed, self._tick)
            batches, self.stream.hold = pacer.pace(batches), pacer.hold
        yielded = time.monotonic()
        async with aclosing(batches):
            async for batch in batches:
                for first in range(0, len(batch), _CHUNK):
                    if estimates := await self.stream.take(batch[first : first + _CHUNK]):
                        for source in self.feed.sources:
                            source.observe(estimates)
                    self._heard = now = time.monotonic()
                    if now - yielded > _TURN and not self._tick:
                        await asyncio.sleep(0)
                        yielded = now

    async def _report_while(self, work: asyncio.Task[None]) -> None:
        due = time.monotonic()
        while not work.done():
            due = max(due + 1, time.monotonic())
            await asyncio.wait([work], timeout=due - time.monotonic())
            if not work.done():
                await self._report()

    async def _report(self) -> None:
        status = self.status()
        for sink in self.sinks:
            await sink.status(status)
        if self._speed is not None:
            self._warn()

    def _warn(self) -> None:
        """Say now what the closing summary would say too late for a live run."""
        self.stream.warn_of_ill_health()
        if not self._range_warned:
            try:
                self.stream.estimator.ranges.check(at_least=100)
            except InputError as error:
                log.warning("%s", error)
                self._range_warned = True

    async def _finish(self, sink: Sink) -> None:
        try:
            await sink.status(self.status())
        finally:
            await sink.close()
