"""What a chart holds, as plain values. `static/charts.js` decides how each role looks."""

import base64
from copy import copy
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamkf.charts.thinning import extremes, gaps

Chart = dict[str, Any]
Trace = dict[str, Any]
Role = Literal["estimate", "band", "measured", "outlier", "expected", "bound", "series", "bars"]

Z95 = 1.959964


def packed(numbers: ArrayLike) -> str:
    """Return doubles as base64: exact, compact, and with room for NaN, which JSON lacks."""
    values = np.asarray(numbers, dtype=float)
    return base64.b64encode(
        np.where(np.isinf(values), np.nan, values).astype("<f8").tobytes()
    ).decode()


def unpacked(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f8")


def trace(role: Role, name: str, x: ArrayLike, y: ArrayLike, **more: Any) -> Trace:
    """Return one thing to draw. `shade` picks another colour; `strip` is the lower panel."""
    return {"role": role, "name": name, "x": packed(x), "y": packed(y), **more}


class Pen:
    """Draws series that share a time column, with about `most` points each."""

    def __init__(self, time: np.ndarray, most: int) -> None:
        self.time, self.most = time, most
        self._gaps = gaps(time, most // 8)

    def lifted_at(self, rows: np.ndarray) -> "Pen":
        """Return a pen that also draws nothing on the way to each of these rows."""
        pen = copy(self)
        pen._gaps = np.union1d(self._gaps, rows)
        return pen

    def rows(self, values: np.ndarray, share: float = 1.0) -> np.ndarray:
        """Return the rows that show a series: its extremes, and both sides of each gap."""
        chosen = extremes(self.time, values, int(share * self.most))
        return np.unique(np.concatenate([chosen, self._gaps - 1, self._gaps]))

    def line(self, role: Role, name: str, values: np.ndarray, **more: Any) -> Trace:
        rows = self.rows(values)
        return trace(role, name, *self._broken(rows, self.time[rows], values[rows]), **more)

    def band(
        self,
        role: Role,
        name: str,
        rows: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        **more: Any,
    ) -> Trace:
        """Return the area from `low` to `high`, given at `rows`, as an outline for each stretch."""
        edges = np.stack(self._broken(rows, self.time[rows], low, high))
        whole = np.isfinite(edges).all(axis=0)
        bounds = np.flatnonzero(np.diff(whole, prepend=False, append=False)).reshape(-1, 2)
        x, y = [np.empty(0)], [np.empty(0)]
        for start, stop in bounds:
            time, bottom, top = edges[:, start:stop]
            x += [time, time[::-1], np.array([np.nan])]
            y += [bottom, top[::-1], np.array([np.nan])]
        return trace(role, name, np.concatenate(x), np.concatenate(y), **more)

    def _broken(self, rows: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
        """Put a NaN into each gap, so that nothing is drawn across it."""
        places = np.searchsorted(rows, self._gaps)
        return [np.insert(column.astype(float), places, np.nan) for column in columns]
