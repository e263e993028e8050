"""Events on the time axis. `static/marks.js` draws them on every chart against time."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from math import ceil, isfinite
from typing import Any, NamedTuple

import numpy as np

from streamkf.charts.curves import TimeAxis
from streamkf.charts.thinning import scatter
from streamkf.charts.traces import packed

LONGEST_NAME = 80
_FEWEST = 16  # marks of each name


class Event(NamedTuple):
    time: float
    """When it happened, in seconds along the time axis."""
    name: str
    delay: float
    """Seconds until it was known."""


def event_of(message: Mapping[str, Any], axis: TimeAxis) -> Event:
    """Read an event's message, while the axis is at the estimate that showed it.

    One that is malformed raises an error.
    """
    name, timestamp = message["name"], float(message["timestamp"])
    time, delay = axis.find(timestamp), float(message["known_at"]) - timestamp
    if not (isinstance(name, str) and isfinite(time) and isfinite(delay)):
        raise ValueError("not an event")
    return Event(time, name[:LONGEST_NAME], delay)


def marks(events: Iterable[Event], most: int) -> dict[str, Any]:
    """Return about `most` marks, in order. Each name has a share, so a rare event stays."""
    times = defaultdict(list)
    for event in sorted(events):
        times[event.name].append(event.time)
    kept: list[tuple[float, str]] = []
    for done, name in enumerate(sorted(times, key=lambda name: len(times[name]))):
        own, share = np.array(times[name]), max(_FEWEST, (most - len(kept)) // (len(times) - done))
        kept += [(time, name) for time in own[scatter(own, own, share)].tolist()]
    kept = sorted(kept)[:: ceil(len(kept) / (2 * most)) or 1]  # for names without number
    return {"times": packed([time for time, _ in kept]), "names": [name for _, name in kept]}
