"""Counts over a stream's estimates."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamkf.estimate import MODES, Estimate, track_of
from streamkf.trust.health import Health

_MOST_PENDING = 1024


class Tally:
    """Counts in bulk and only when asked, to stay off each sample's path."""

    def __init__(self) -> None:
        self.estimates = 0
        self.latest: Estimate | None = None
        self.modes = Counter(dict.fromkeys(MODES, 0))
        self.outliers: Counter[str] = Counter()
        self.undefined: Counter[str] = Counter()
        """For each output, how often its equation had no value."""
        self.health = Health()
        self._nis = self._freedom = 0.0
        self._pending: list[Estimate] = []

    @property
    def mean_nis(self) -> float | None:
        """The whole run's NIS for each measurement, without the samples that had an outlier."""
        return self._nis / self._freedom if self._freedom else None

    def add(self, estimates: Sequence[Estimate]) -> None:
        self.estimates += len(estimates)
        self.latest = estimates[-1]
        self._pending += estimates
        if len(self._pending) >= _MOST_PENDING:
            self.settle()

    def settle(self) -> None:
        """Bring the counts up to date."""
        if not self._pending:
            return
        track, self._pending = track_of(self._pending), []
        modes = track.modes
        self.modes.update({mode: int((modes == mode).sum()) for mode in MODES})
        self.outliers += {name: int(flags.sum()) for name, flags in track.outliers.items()}
        self.undefined += {name: int(np.isnan(x).sum()) for name, x in track.outputs.items()}
        if track.measured:
            freedom = np.isfinite(list(track.measured.values())).sum(axis=0)
            measured = freedom > 0
            self.health.add(np.minimum(track.nis, 1e200)[measured], freedom[measured])
            clean = measured & ~np.any(list(track.outliers.values()), axis=0)
            self._nis += float(np.minimum(track.nis, 1e200)[clean].sum())
            self._freedom += float(freedom[clean].sum())
