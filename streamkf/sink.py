"""Where estimates go."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from streamkf.estimate import Estimate
from streamkf.source import Sample, Source

Instant = Sequence[tuple[int, Sample]]
"""The samples that go to the filter as one, each with the index of its source."""


class Sink(ABC):
    """Takes a config's estimates and status. With a `key`, they are of all its streams.

    One for files is built as `cls(path, config)`, and registered by its suffix under the
    entry point `streamkf.sinks`.
    """

    keeps_samples = False
    """True if it wants `arrived`. Sources then give all their columns, not only those in use."""

    late = 0.0
    """Set before `open` if it keeps samples: by how many seconds they may be out of order."""

    async def open(self, sources: Sequence[Source]) -> None:  # noqa: B027
        """Get ready. The sources are open by now, so a bad input has destroyed no file."""

    def arrived(self, instants: Sequence[Instant]) -> None:  # noqa: B027
        """See the sources' columns, in the order and at the times that they go to the filter."""

    @abstractmethod
    async def write(self, estimates: Sequence[Estimate]) -> None:
        """Take the next estimates."""

    async def event(self, message: Mapping[str, Any]) -> None:  # noqa: B027
        """Take an event message. It follows the estimate that showed it."""

    async def status(self, message: Mapping[str, Any]) -> None:  # noqa: B027
        """Take a status message. One comes each second, which is the time to flush."""

    async def close(self) -> None:  # noqa: B027
        """Finish. This is called however the run ends."""
