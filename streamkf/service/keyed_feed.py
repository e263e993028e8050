"""The sources of a config with a `key`: many devices' samples, on clocks that may be unrelated."""

import math
from collections import Counter
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from urllib.parse import quote

from streamkf.channels.matching import find_column
from streamkf.errors import InputError, listing, suggestion
from streamkf.model.schema import Config
from streamkf.service.intake import TRANSIT, Intake
from streamkf.source import Sample, Source
from streamkf.timing.arrivals import arrivals
from streamkf.timing.merge import Batches, merge_by_time

LONGEST_KEY = 100

Row = tuple[str, int, Sample]
"""A key, the index of a source, and a sample of channels."""


def key_text(value: object) -> str:
    """Return a key as it stands in a topic, or nothing for a missing one. 7, 7.0 and "7" agree."""
    if isinstance(value, float):
        value = int(value) if value.is_integer() else value if math.isfinite(value) else None
    text = "" if value is None else str(value).strip()
    if text.isprintable() and "/" not in text and "%" not in text:
        return text
    return "".join(
        c if c.isprintable() and c not in "/%" else quote(c, safe="", errors="surrogatepass")
        for c in text
    )


class KeyedFeed(Intake):
    """Tells each sample's key. Stamps are not screened here, nor are clocks compared."""

    def __init__(
        self, config: Config, sources: Sequence[Source] | None = None, *, restarts: bool = False
    ) -> None:
        super().__init__(config, sources, restarts=restarts)
        self.dropped: Counter[str] = Counter()
        """The samples that were read and not passed on, by reason."""
        self._key = str(config.key)
        self._key_columns: dict[int, str] = {}

    def check_learned(self) -> None:
        for index in self._first_heard:
            self._need_key_column(index)
        super().check_learned()

    async def rows(self) -> AsyncGenerator[list[Row], None]:
        """Yield the samples that have a time and a key."""
        streams = [self._timed(index) for index in range(len(self.sources))]
        if len(streams) == 1:
            async with aclosing(streams[0]) as batches:
                async for batch in batches:
                    yield self._keyed(0, batch)
        elif self._meet_live:
            live = arrivals(self._in_real_time(streams), self._report_failure)
            async with aclosing(live):
                async for news in live:
                    yield [row for index, batch, _ in news for row in self._keyed(index, batch)]
        else:
            async with aclosing(
                merge_by_time(streams, [s.uri for s in self.sources], math.inf)
            ) as merged:
                async for instants in merged:
                    parts = (part for instant in instants for part in instant)
                    yield [row for index, one in parts for row in self._keyed(index, [one])]

    def _usual_lateness(self) -> float:
        # Files too: it is the filter's rewinding that makes one sample of a key's equal times.
        return super()._usual_lateness() or (TRANSIT if len(self.sources) > 1 else 0.0)

    def _match(self) -> None:
        super()._match()
        for index, source in enumerate(self.sources):
            if source.wanted is not None:
                source.wanted.add(self._need_key_column(index))

    async def _timed(self, index: int) -> Batches:
        async with aclosing(self._read(index, self._entries[index].delay)) as batches:
            async for batch in batches:
                timed = [sample for sample in batch if math.isfinite(sample.time)]
                if len(timed) < len(batch):
                    self.dropped["no_time"] += len(batch) - len(timed)
                if timed:
                    yield timed

    def _keyed(self, index: int, samples: Sequence[Sample]) -> list[Row]:
        converted = self.channels.convert(index, samples)
        column, rows = self._key_column(index), []
        for (_, values), sample in zip(samples, converted, strict=True):
            key = key_text(values.get(column))
            if 0 < len(key) <= LONGEST_KEY:
                rows.append((key, index, sample))
            else:
                self.dropped["with_too_long_a_key" if key else "with_no_key"] += 1
        self._watch_columns()
        return rows

    def _key_column(self, index: int) -> str:
        """Return the column of a source's keys, or nothing if it has not been seen."""
        if not self._key_columns.get(index):
            columns = list(self.channels.columns[index])
            self._key_columns[index] = find_column([self._key], columns) or ""
        return self._key_columns[index]

    def _need_key_column(self, index: int) -> str:
        if column := self._key_column(index):
            return column
        columns = self.channels.columns[index]
        raise InputError(
            f"No column '{self._key}' for the key.{suggestion(self._key, columns)}\n"
            f"{self.sources[index].uri} has these columns: {listing(columns)}."
        )
