"""The estimates of many series, as arrays."""

import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, SupportsIndex

import numpy as np

from streamkf.errors import listing
from streamkf.estimate import Legend
from streamkf.track import Track, _Arrays

if TYPE_CHECKING:
    from streamkf.model.schema import Config


class Tracks(_Arrays):
    """What `Estimator.run_many` gives. Indexing it gives one series' `Track`.

    Its arrays begin with the axes (series, samples), and are NaN where a sample gave no estimate.
    """

    def __init__(
        self,
        legend: Legend,
        records: np.ndarray,
        resets: np.ndarray,
        first_seq: int,
        config: "Config",
    ) -> None:
        self._legend, self._records, self._resets = legend, records, resets
        self._first_seq, self._config = first_seq, config

    def __iter__(self) -> Iterator[Track]:
        return (self[series] for series in range(len(self)))

    def __getitem__(self, series: SupportsIndex) -> Track:
        series = operator.index(series)
        rows = np.isfinite(self.timestamps[series])
        records, resets = self._records[series][rows], self._resets[series][rows]
        return Track(self._legend, records, resets, self._first_seq, self._config)

    @property
    def log_likelihood(self) -> np.ndarray:
        """(series,): the log of the density that the model gives each one's measurements."""
        return np.asarray(np.nansum(self._field("log_likelihood"), axis=1))

    def __repr__(self) -> str:
        (series, samples), legend = self._resets.shape, self._legend
        size = f"{series:,} series of {samples:,} samples"
        return f"<Tracks of {legend.stream!r}: {size}, of {listing(legend.states, 8)}>"
