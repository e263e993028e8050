"""Innovations: are they as large as the filter expected, and are they white?"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from streamkf.analysis.report.collector import Run
from streamkf.charts.thinning import scatter
from streamkf.charts.traces import Z95, Chart, Pen, trace
from streamkf.trust.fit import FEWEST

_LAGS = 30
_WILD = 10.0  # standard deviations; one such innovation must not flatten all the others
_NOTABLE = 0.1  # in a long log any correlation is significant; a weaker one than this is no news


class Whiteness(NamedTuple):
    correlations: np.ndarray
    """At the lags 1, 2, ..."""
    p_value: float
    length: int

    @property
    def is_white(self) -> bool:
        return self.p_value > 0.01 or abs(self.correlations).max() < _NOTABLE


def whiteness(series: np.ndarray) -> Whiteness | None:
    """Return the autocorrelation r, and Ljung and Box's test: Q = n (n + 2) Σ r_k² / (n - k)."""
    n = len(series)
    if n < FEWEST or not 0 < series.std() < np.inf:
        return None
    centred, lags = series - series.mean(), np.arange(1, min(_LAGS, n // 4) + 1)
    r = np.array([centred[k:] @ centred[:-k] for k in lags]) / (centred @ centred)
    return Whiteness(r, float(chdtrc(len(lags), n * (n + 2) * np.sum(r**2 / (n - lags)))), n)


class Innovations:
    """One channel's innovations, in units of the standard deviation expected of each."""

    def __init__(self, run: Run, channel: str) -> None:
        self.channel, self._time = channel, run.curves.time
        self.scaled = run.curves.innovation[channel] / run.expected[channel]
        self.flagged = run.curves.outlier[channel]
        present = np.isfinite(self.scaled)
        self.count = int(present.sum())
        self.inside = int((abs(self.scaled) <= Z95).sum())
        self.whiteness = whiteness(self.scaled[present & ~self.flagged])

    def charts(self, most: int) -> list[Chart]:
        time, beyond = self._time, int((abs(self.scaled) > _WILD).sum())
        chart = {
            "id": f"innovation:{self.channel}",
            "title": f"Innovations of {self.channel}",
            "note": f"{self.inside / self.count:.1%} lie in the grey range, where 95% should."
            + (f" Off the chart: {beyond:,}." if beyond else ""),
            "y_range": [-_WILD, _WILD] if beyond else None,
            "y_title": "standard deviations",
            "traces": [
                _range(time[0], time[-1], Z95),
                *_dots(time, self.scaled, self.flagged, "innovation", most),
            ],
        }
        if self.whiteness is None:
            return [chart]
        r, p, n = self.whiteness
        finding = "White" if self.whiteness.is_white else "Not white"
        reach = max(0.2, abs(r).max(), Z95 / n**0.5)
        return [
            chart,
            {
                "id": f"whiteness:{self.channel}",
                "title": f"Whiteness of {self.channel}",
                "note": f"{finding}: the strongest is {r[abs(r).argmax()]:.2f} "
                f"(Ljung–Box p {'< 0.001' if p < 0.001 else f'= {p:.2g}'})."
                + " The verdict counts that only where it makes the errors outgrow their bands."
                * (not self.whiteness.is_white),
                "x_title": "lag (measurements)",
                "y_title": "autocorrelation",
                "y_range": [-reach, reach],
                "traces": [
                    _range(0.5, len(r) + 0.5, Z95 / n**0.5),
                    trace("bars", "correlation", np.arange(1, len(r) + 1), r),
                ],
            },
        ]


def innovations_of(run: Run) -> list[Innovations]:
    """Return those of each sensor's channel that was ever measured."""
    sensors = (c for c in run.expected if c not in run.status.internal)
    return [found for c in sensors if (found := Innovations(run, c)).count]


def distance_chart(run: Run, most: int) -> Chart:
    """Return each sample's Mahalanobis distance, √NIS, with its chi-square bound."""
    time, freedom = run.curves.time, run.curves.freedom.astype(int)
    distance = np.sqrt(run.curves.nis)
    measured = freedom > 0
    bound = np.sqrt(chdtri(np.arange(1, freedom.max() + 1), 0.05))[freedom[measured] - 1]
    largest = float(np.max(distance, where=np.isfinite(distance), initial=0))
    flagged = np.any(list(run.curves.outlier.values()), axis=0)
    return {
        "id": "mahalanobis",
        "title": "Mahalanobis distance",
        "note": "How surprising each sample was, all its measurements together. "
        f"{np.mean(distance[measured] > bound):.1%} lie above the bound, where 5% should.",
        "y_title": "distance",
        "log": largest > _WILD,
        "y_range": [0.1, largest] if largest > _WILD else None,
        "traces": [
            *_dots(time, distance, flagged, "distance", most),
            Pen(time[measured], most // 8).line("bound", "95% bound", bound),
        ],
    }


def _range(start: float, stop: float, reach: float) -> Chart:
    return trace("expected", "95% range", [start, stop, stop, start], np.repeat([-reach, reach], 2))


def _dots(
    time: np.ndarray, values: np.ndarray, flagged: np.ndarray, name: str, most: int
) -> list[Chart]:
    usual = scatter(time, np.where(flagged, np.nan, values), most // 2)
    odd = scatter(time, np.where(flagged, values, np.nan), most // 8)
    dots = [trace("measured", name, time[usual], values[usual])]
    return [*dots, trace("outlier", "outlier", time[odd], values[odd])] if len(odd) else dots
