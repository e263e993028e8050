"""The recent past of one stream, in bounded memory."""

from array import array
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Mapping
from math import isfinite, nan, sqrt
from typing import Any

import numpy as np

from streamkf.charts.curves import Curves, TimeAxis
from streamkf.charts.events import LONGEST_NAME, Event, event_of

MOST_NUMBERS, MOST_EVENTS = 1_500_000, 2000
_MOST_COLUMNS = 2000
_KINDS = ("value", "std", "measured", "innovation", "outlier")


class History:
    """One run's estimates, as columns, and its events. When they are full, the oldest rows go."""

    def __init__(self, first: Mapping[str, Any]) -> None:
        self.states = [str(name) for name in first["state"]]
        self.outputs = [str(name) for name in first.get("outputs", ())]
        self.axis = TimeAxis(float(first["timestamp"]))
        self.time = array("d")
        self.lost = 0
        self.events = deque[Event](maxlen=MOST_EVENTS)
        self._columns: dict[tuple[str, str], array[float]] = {}
        self._next_seq = int(first["seq"])
        self.add(first)

    def continues_with(self, message: Mapping[str, Any]) -> bool:
        """Return whether an estimate is of this run, rather than of a later one."""
        return bool(message["seq"] >= self._next_seq and list(message["state"]) == self.states)

    def add(self, message: Mapping[str, Any]) -> None:
        """Take an estimate. One that is malformed raises an error, and changes nothing."""
        covariance = np.array(message["covariance"], dtype=float)
        timestamp, seq = float(message["timestamp"]), int(message["seq"])
        if covariance.shape != (len(self.states),) * 2 or not isfinite(timestamp):
            raise ValueError("not an estimate")
        cells = [("nis", "", message["nis"]), ("resets", "", message["resets"])]
        for name, variance in zip(self.states, covariance.diagonal().tolist(), strict=True):
            cells += ("value", name, message["state"][name]), ("std", name, sqrt(variance))
        for name in self.outputs:
            cells.append(("value", name, message["outputs"][name]))
            cells.append(("std", name, message["output_std"][name]))
        for name, value in message["measured"].items():
            cells.append(("measured", name, value))
            cells.append(("innovation", name, message["innovation"][name]))
            cells.append(("outlier", name, name in message["outliers"]))
        row = {(kind, str(name)): nan if x is None else float(x) for kind, name, x in cells}
        if len(row.keys() | self._columns.keys()) > _MOST_COLUMNS:
            raise ValueError("too many names")

        self.timestamp = timestamp
        self.mode, self.covariance = str(message["mode"]), covariance
        regime = message.get("regime")
        self.regime = regime[:LONGEST_NAME] if isinstance(regime, str) else None
        self.count_lost(seq)
        self._next_seq = seq + 1
        self._append(self.axis.place(timestamp), row)

    def add_event(self, message: Mapping[str, Any]) -> None:
        """Take an event. One that is malformed raises an error, and changes nothing."""
        self.events.append(event_of(message, self.axis))

    def count_lost(self, seq: int) -> None:
        """Count the estimates before `seq` that never came."""
        self.lost += max(0, seq - self._next_seq)
        self._next_seq = max(seq, self._next_seq)

    def curves(self, start: float, stop: float) -> Curves:
        """Return the rows between two times, and one more on each side."""
        rows = slice(max(0, bisect_left(self.time, start) - 1), bisect_right(self.time, stop) + 1)
        columns = {key: np.asarray(column[rows]) for key, column in self._columns.items()}
        tables = {
            wanted: {name: column for (kind, name), column in columns.items() if kind == wanted}
            for wanted in _KINDS
        }
        time = np.asarray(self.time[rows])
        return Curves(time, columns["nis", ""], columns["resets", ""], self.states, **tables)

    def _append(self, time: float, row: dict[tuple[str, str], float]) -> None:
        for key in row:
            if key not in self._columns:  # a measurement is first named when it first comes
                self._columns[key] = array("d", [nan]) * len(self.time)
        self.time.append(time)
        for key, column in self._columns.items():
            column.append(row.get(key, nan))
        room = MOST_NUMBERS // (len(self._columns) + 1)
        if len(self.time) > room:
            for column in (self.time, *self._columns.values()):
                del column[: -room * 9 // 10]
