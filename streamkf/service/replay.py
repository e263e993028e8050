"""What a source implements to repeat an earlier run exactly."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import aclosing

from streamkf.source import Source
from streamkf.timing.merge import Batches, Instants, joined


class Replay(Source):
    """Samples as a sink's `arrived` saw them: already screened, shifted and merged.

    As the only source, it has none of that done again. Beside others it is one more log.
    """

    live = False

    originals: Sequence[Source]
    """Set by `open`: a stand-in for each source of that run, with its columns and channels."""
    late = 0.0
    """Set by `open`: by how many seconds the samples may be out of order."""

    @abstractmethod
    def instants(self) -> Instants:
        """Yield what `arrived` was given."""

    async def batches(self) -> Batches:
        async with aclosing(self.instants()) as batches:
            async for instants in batches:
                yield [row for instant in instants for row in joined([s for _, s in instant])]
