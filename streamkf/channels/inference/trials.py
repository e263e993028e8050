"""Let the model say which readings of its channels agree with each other.

Each hypothesis is run through the filter, on the liveliest few minutes. The samples are thinned
until the dynamics, and not the sensors' noise, decide how well the next reading is predicted.
The noise's size is left free, so the likelihood depends only on the size of those errors, in the
file's own numbers.
"""

from collections.abc import Mapping

import numpy as np

from streamkf.channels.inference.excerpt import Series
from streamkf.channels.inference.hypotheses import Hypothesis
from streamkf.errors import InputError
from streamkf.estimation.estimator import Estimator
from streamkf.model.loader import load
from streamkf.model.schema import Config
from streamkf.quiet import quietly

_STEP, _STEPS = 0.5, 400  # seconds between the rows of a trial, and the most rows
_FEWEST = 8
_WEIGHT = 12.0  # errors of a model are not independent, so a log counts as this many at most


class Trials:
    """`paced` is the measurement at whose readings the rows are."""

    def __init__(self, config: Config, paced: Series) -> None:
        self._config = load(config, {"filter.kind": "auto"}) if config.filter.members else config
        times, values = paced
        is_new = np.diff(values, prepend=np.nan) != 0
        rows = np.flatnonzero(is_new if is_new.sum() > _FEWEST else np.isfinite(values))
        rows = rows[np.diff(np.floor(times[rows] / _STEP), prepend=np.nan) != 0]
        # With a clock that restarts, the trial is of the liveliest stretch between restarts.
        stretches = np.split(rows, np.flatnonzero(np.diff(times[rows]) < 0) + 1)
        windows = [s[i : i + _STEPS] for s in stretches for i in range(0, len(s), _STEPS // 4)]
        rows = max(
            windows, key=lambda w: abs(np.diff(values[w], 2)).clip(0, np.ptp(values[w]) / 50).sum()
        )
        self._times = times[rows]
        self._columns: dict[tuple[str, int, str | None], np.ndarray] = {}

    @property
    def is_possible(self) -> bool:
        return len(self._times) >= _FEWEST

    def cost(self, readings: Mapping[str, tuple[Hypothesis, Series]]) -> float:
        """Return minus the log-likelihood of these readings of the channels, but for a constant."""
        columns = {
            name: reading.factor * self._column(name, reading, series) + reading.shift
            for name, (reading, series) in readings.items()
        }
        try:
            with quietly():
                track = Estimator(self._config).run(self._times, columns)
        except InputError:  # all out of range
            return np.inf
        cost = 0.0
        for name in readings.keys() & self._config.measurements.keys():
            errors = abs(track.innovation[name][2:] / readings[name][0].factor)
            errors = errors[np.isfinite(errors)]
            if len(errors) < max(1, np.isfinite(columns[name]).sum() / 2):
                return np.inf
            typical = np.sqrt(np.mean(np.minimum(errors, np.quantile(errors, 0.98)) ** 2))
            cost += min(_WEIGHT, len(errors) / 2) * np.log(typical + 1e-300)
        return cost

    def _column(self, name: str, reading: Hypothesis, series: Series) -> np.ndarray:
        key = name, reading.source, reading.column
        if key not in self._columns:
            self._columns[key] = _thinned(series, self._times, name in self._config.inputs)
        return self._columns[key]


def _thinned(series: Series, rows: np.ndarray, is_input: bool) -> np.ndarray:
    """Return an input's mean over each interval, or a measurement's reading at its end."""
    order = np.argsort(series.times, kind="stable")
    times, values = series.times[order], series.values[order]
    ends = np.searchsorted(times, rows, side="right")
    if not is_input:
        return np.where(abs(rows - times[ends - 1]) < _STEP / 10, values[ends - 1], np.nan)
    if len(values) > 2:  # a lone spike is no force
        values[1:-1] = np.median([values[:-2], values[1:-1], values[2:]], axis=0)
    starts, sums = np.append(max(ends[0] - 1, 0), ends[:-1]), np.append(0, values.cumsum())
    return np.asarray((sums[ends] - sums[starts]) / np.where(ends > starts, ends - starts, np.nan))
