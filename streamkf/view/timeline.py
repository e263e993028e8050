"""The time line of a replay: its length and its events, found by reading ahead of the service."""

import asyncio
import logging
import threading
from collections.abc import Callable
from contextlib import aclosing
from typing import Any

from streamkf.service.steering import Command, Programme

_MOST_EVENTS = 2000


class Timeline:
    """`send` takes a command to the service."""

    def __init__(self, programme: Programme, send: Callable[[Command], None]) -> None:
        self.send, self._programme = send, programme
        self._length, self._is_whole = 0.0, False
        self._events: list[dict[str, Any]] = []

    def look(self) -> None:
        """Start reading, on a thread: opening a file or building a model would hold up the page."""
        threading.Thread(target=self._look, daemon=True).start()

    def message(self, known: int) -> dict[str, Any]:
        """Return what has been found so far, without the events that the browser has."""
        events = self._events[known:]
        return {
            "length": self._length,
            "is_whole": self._is_whole,
            "first": known,
            "events": events,
        }

    def _look(self) -> None:
        logging.disable()  # the service says it all, in its own time
        try:
            with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
                runner.run(self._read())
        except Exception:
            pass
        self._is_whole = True

    async def _read(self) -> None:
        from streamkf.model.loader import load
        from streamkf.service.feed import Feed
        from streamkf.service.marks import Lookout
        from streamkf.timing.odometer import Odometer

        config = load(self._programme.tables)
        config._folder = self._programme.folder
        async with Feed(config) as feed, aclosing(feed.batches()) as batches:
            odometer = Odometer(feed.late)
            lookout = Lookout(config, feed.late)
            async for samples in batches:
                if samples:
                    self._length = float(odometer.places(samples)[-1])
                    found = lookout.among(samples, odometer) if config.events else []
                    room = _MOST_EVENTS - len(self._events)
                    self._events += [happening._asdict() for happening in found[:room]]
