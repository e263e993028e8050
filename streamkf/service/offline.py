"""Whole stored sources as arrays, for the tools that go over them more than once."""

import asyncio
from array import array
from collections.abc import Sequence
from math import nan
from typing import NamedTuple

import numpy as np

from streamkf.errors import InputError
from streamkf.model.schema import Config
from streamkf.service.blocking import run_to_end
from streamkf.service.feed import Feed
from streamkf.source import Source


class Columns(NamedTuple):
    """What `Estimator.run` takes, and the finished feed, for its counts."""

    times: np.ndarray
    values: dict[str, np.ndarray]
    feed: Feed

    def settings(self) -> dict[str, float]:
        """Return what a config needs to filter these as the feed would have been."""
        return {"filter.late": self.feed.late} if self.feed.late else {}


def refuse_endless(sources: Sequence[Source]) -> None:
    """Raise an error for a source that a tool cannot read to its end."""
    for source in sources:
        if source.live and source.uri != "-":
            raise InputError(f"{source.uri} never ends. Record it first, with `run --record`.")


def refuse_keys(config: Config) -> None:
    if config.key is not None:
        raise config.fault("key", "this command takes the log of one object, with no key.")


def read_columns(config: Config, sources: Sequence[Source] | None = None) -> Columns:
    """Read these sources, or the config's, to their end, as channels in their declared units."""
    refuse_keys(config)
    return run_to_end(_read(Feed(config, sources)))


async def _read(feed: Feed) -> Columns:
    times, columns = array("d"), {name: array("d") for name in feed.config.signals}
    async with feed:
        refuse_endless(feed.sources)
        feed.check()
        async for batch in feed.batches():
            times.extend([time for time, _ in batch])
            for name, column in columns.items():
                column.extend([values.get(name, nan) for _, values in batch])
            await asyncio.sleep(0)
        if not times:
            raise InputError(f"{feed.sources[0].uri}: there is no sample in it.")
        feed.channels.check()
    return Columns(np.asarray(times), {name: np.asarray(c) for name, c in columns.items()}, feed)
