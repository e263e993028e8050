"""A sink that keeps a whole run, as a track for each stream."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from streamkf.estimate import Estimate
from streamkf.sink import Sink
from streamkf.track import Track, joined, track_of

_CHUNK = 4096  # estimates; as arrays they take much less room


class Keeper(Sink):
    def __init__(self) -> None:
        self.statuses: dict[str, Mapping[str, Any]] = {}
        """Each stream's latest."""
        self._pending = defaultdict[str, list[Estimate]](list)
        self._parts = defaultdict[str, list[Track]](list)

    async def write(self, estimates: Sequence[Estimate]) -> None:
        for estimate in estimates:
            pending = self._pending[estimate.stream]
            if len(pending) == _CHUNK:
                self._parts[estimate.stream].append(joined([track_of(pending)]))
                pending.clear()
            pending.append(estimate)

    async def status(self, message: Mapping[str, Any]) -> None:
        self.statuses[message["stream"]] = message

    def tracks(self) -> dict[str, Track]:
        """Hand over each stream's track, once the pipeline has ended."""
        return {
            stream: joined([*self._parts.pop(stream, ()), track_of(self._pending.pop(stream))])
            for stream in list(self._pending)
        }
