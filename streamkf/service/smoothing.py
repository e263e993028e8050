"""Smoothing a whole log: its samples in order of time, and its estimates kept to the end."""

import asyncio
from bisect import insort
from collections import defaultdict
from collections.abc import Sequence
from contextlib import aclosing
from itertools import groupby
from operator import attrgetter

from streamkf.errors import InputError
from streamkf.estimate import Estimate, Track, records_of, track_of, with_records
from streamkf.filters.smoother import smooth
from streamkf.model.equations import model_of
from streamkf.model.schema import Config
from streamkf.service.feed import Feed
from streamkf.service.offline import refuse_endless
from streamkf.sink import Sink
from streamkf.source import KEY, Sample, Source
from streamkf.timing.merge import Batches, joined

_BULK = 1024  # estimates written between chances to stop
_TIME = attrgetter("time")


class OrderedFeed(Feed):
    """A feed whose late samples are already in their place, so each has its own estimate."""

    @property
    def late(self) -> float:
        return 0.0

    async def batches(self) -> Batches:
        late, samples = super().late, list[Sample]()
        async with aclosing(super().batches()) as batches:
            async for batch in batches:
                if late:
                    samples += batch
                    await asyncio.sleep(0)
                else:
                    yield batch
        by_key = defaultdict(list)
        for sample in samples:
            by_key[sample.values.get(KEY)].append(sample)
        for own in by_key.values():
            yield _in_order(own, late)


def _in_order(samples: Sequence[Sample], late: float) -> list[Sample]:
    """Sort what is at most `late`. Anything older may be a new clock, and is left where it is."""
    ordered, clock = list[Sample](), 0
    for sample in samples:
        if ordered and ordered[-1].time - sample.time > late * (1 + 1e-9):
            clock = len(ordered)
        insort(ordered, sample, lo=clock, key=_TIME)
    return [sample for _, rows in groupby(ordered, _TIME) for sample in joined(list(rows))]


class Smoothing(Sink):
    """Keeps a run's estimates, so that they can be smoothed and then given to another sink."""

    def __init__(self, sink: Sink, config: Config) -> None:
        self._sink, self._model = sink, model_of(config)
        if self._model.kind not in ("kf", "ekf"):
            problem = f"--smooth needs 'kf' or 'ekf', not '{self._model.kind}'."
            advice = " Add --set filter.kind=auto." * self._model.regimes.have_conditions
            raise config.fault("filter.kind", problem + advice)
        if sink.keeps_samples:
            raise InputError("--smooth cannot write a recording; use .csv or .jsonl.")
        self._estimates = defaultdict[str, list[Estimate]](list)

    async def open(self, sources: Sequence[Source]) -> None:
        refuse_endless(sources)
        self._sources = sources
        # A trial, so that a file that cannot be written is found before the work, not after.
        await self._sink.open(sources)
        await self._sink.close()

    async def write(self, estimates: Sequence[Estimate]) -> None:
        for estimate in estimates:
            self._estimates[estimate.stream].append(estimate)

    def smoothed(self) -> list[Track]:
        """Return a track for each stream."""
        tracks = [track_of(self._estimates.pop(name)) for name in list(self._estimates)]
        return [with_records(t, smooth(self._model, records_of(t), t.resets)) for t in tracks]

    async def deliver(self, tracks: Sequence[Track]) -> None:
        """Write tracks to the sink."""
        await self._sink.open(self._sources)
        try:
            for track in tracks:
                rows = range(len(track))
                for first in rows[::_BULK]:
                    await self._sink.write([track[row] for row in rows[first : first + _BULK]])
                    await asyncio.sleep(0)
        finally:
            await self._sink.close()
