"""Run a service inside the caller's event loop: `streamkf.run`."""

import math
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from streamkf.api.filtering import warn_of
from streamkf.api.sources import SourceLike, load_sources
from streamkf.errors import InputError
from streamkf.model.loader import ConfigLike
from streamkf.service.assembly import Service, assemble
from streamkf.service.feed import Feed
from streamkf.sink import Sink

_TICK = 0.001  # seconds; to meet a deadline more closely would block the caller's other tasks

File = str | os.PathLike[str]


async def run(
    config: ConfigLike,
    *sources: SourceLike,
    sinks: Sequence[Sink] = (),
    publish: str | None = None,
    wait: int = 0,
    speed: float | None = 1.0,
    start: float | str | None = None,
    end: float | str | None = None,
    loop: bool = False,
    rate: float | None = None,
    out: File | None = None,
    record: File | None = None,
    checkpoint: File | None = None,
    settings: Mapping[str, Any] | None = None,
    mappings: Mapping[str, str | None] | None = None,
) -> dict[str, Any]:
    """Do as `streamkf run` does, and return what its `--summary` would hold.

    The estimates go to your `sinks`, and to the endpoint `publish` if there is one. A `speed` of
    None is flat out. If the task is cancelled, the sources and sinks are closed first.
    """
    if not (isinstance(sinks, Sequence) and all(isinstance(sink, Sink) for sink in sinks)):
        raise InputError(f"sinks: expected a list of streamkf.Sink; found {sinks!r:.60}.")
    if speed is not None and (isinstance(speed, str) or not speed > 0):
        raise InputError(
            f"speed: expected a number above 0, or None for flat out; found {speed!r}."
        )
    if wait and publish is None:
        raise InputError("`wait` is for subscribers, so it needs `publish`.")
    feed = Feed(*load_sources(config, sources, settings, mappings))
    service = Service(
        publish=publish,
        wait=wait,
        speed=None if speed == math.inf else speed,
        start=start,
        end=end,
        loop=loop,
        rate=rate,
        out=_path(out),
        record=_path(record),
        checkpoint=_path(checkpoint),
    )
    pipeline, publisher = assemble(feed, service, sinks, tick=0.0 if feed.live else _TICK)
    if publisher is None:
        await pipeline.run()
    else:
        async with publisher:
            await pipeline.run(partial(publisher.wait_for, wait, feed.config.name))
    warn_of(outcome := pipeline.outcome(), feed)
    return outcome


def _path(file: File | None) -> Path | None:
    return None if file is None else Path(file)
