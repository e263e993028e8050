"""A log's times in seconds, however they are written, and across their rollovers."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

from streamkf.channels.matching import Match
from streamkf.channels.suggestions import map_option
from streamkf.model.units import conversion, is_duration
from streamkf_replay.logs.options import LogOptions
from streamkf_replay.logs.stamps import DAY, HOUR, Stamps, is_date_alone, is_stamp
from streamkf_replay.logs.table import Row, Table

_EPOCH = (1e9, 4e9)  # seconds: the years 2001 to 2096
_EPOCH_UNITS = {"ms": 1e3, "µs": 1e6, "ns": 1e9}
_COUNTER = 2**32  # where a microcontroller's count of milliseconds or microseconds wraps
_SHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2099, as a spreadsheet counts


class _Dial(NamedTuple):
    """A clock that goes from `end` back to `start`. A gap there of over `reach` is a restart."""

    start: float
    end: float
    reach: float


_DAY_DIAL, _HOUR_DIAL = _Dial(0, DAY, DAY / 4), _Dial(0, HOUR, HOUR / 4)
_HALF_DAY_DIAL = _Dial(HOUR, 13 * HOUR, 60)  # 12:59:59 and then 1:00:00, with no AM or PM


def holds_stamps(cells: Sequence[Any]) -> bool:
    filled = [cell for cell in cells[:100] if cell != ""]
    return 2 * sum(map(is_stamp, filled)) > len(filled)


class Clock:
    """Reads one column of times."""

    def __init__(self, table: Table, match: Match, options: LogOptions) -> None:
        self.index = table.columns.index(match.column)
        self._table, self._match, self._numbers = table, match, table.numbers(self.index)
        self._stamps: Stamps | None = None
        self._date_index: int | None = None
        self._is_long = False
        self._dials: list[_Dial] = []
        self.summary = f"'{match.column}', "
        if holds_stamps(table.first_cells(self.index)):
            self._expect_stamps(options)
        else:
            self._expect_numbers()
        self._latest, self._carried = math.nan, 0.0

    def read(self, rows: Sequence[Row]) -> list[float]:
        """Return each row's time, or NaN. Rows come in order, so that rollovers are seen."""
        times = self._unrolled(self._seconds(rows))
        if (offset := self._match.offset) != 0:
            return [time + offset for time in times]
        return times

    def row_times(self) -> list[float]:
        """Return the time of each of the table's first rows, or NaN."""
        return self._seconds(self._table.head)

    def first_times(self) -> list[float]:
        return [time for time in self.row_times() if time == time]

    def doubt(self) -> str:
        """Return a warning if the first times look as though they were misunderstood."""
        times, column = self.first_times(), self._match.column
        steps = [later - earlier for earlier, later in pairwise(times)]
        if len(steps) < 4:
            return ""
        step, is_bare = median(steps), not self._match.unit and self._match.factor == 1
        if steps.count(0) > 0.8 * len(steps):
            return (
                f"most rows repeat the time of the row above. If '{column}' is too coarse and the "
                "rows are evenly spaced, give their rate with --set log.rate=HZ."
            )
        if self._stamps is not None:
            if not (is_bare and self._stamps.may_be_minutes):
                return ""
            problem, unit = "is taken as minutes:seconds. If it is hours:minutes", "min"
        elif is_bare and step >= 2 and times[0] < _EPOCH[0] and all(t % 1 == 0 for t in times):
            unit = "ms" if step <= 1000 else "us" if step < 1e6 else "ns"
            problem = f"has no unit and is taken as seconds, {step:g} s a row. If it is in {unit}"
        elif _SHEET_DAYS[0] < times[0] < _SHEET_DAYS[1] and 0 < step < (9e-4 if is_bare else 5e-5):
            problem, unit = "is taken as seconds. If it is a spreadsheet's days", "day"
        else:
            return ""
        option = map_option("time", column, self._table.columns, unit)
        return f"'{column}' {problem}, say so with {option}"

    def _expect_stamps(self, options: LogOptions) -> None:
        table, match = self._table, self._match
        unit = conversion(match.unit, "s")[0] if is_duration(match.unit) else 1.0
        stamps = Stamps(table.first_cells(self.index), options.day_first, unit >= 60)
        if not stamps.has_dates:
            dated = (i for i in (self.index - 1, self.index + 1) if 0 <= i < len(table.columns))
            self._date_index = next(
                (i for i in dated if all(map(is_date_alone, table.first_cells(i)[:3]))), None
            )
        if self._date_index is not None:
            stamps = Stamps(self._cells(table.head), options.day_first, unit >= 60)
            self.summary += f"with '{table.columns[self._date_index]}', "
        self._stamps = stamps
        self._match = match._replace(multiplier=round(match.factor / unit, 12), divisor=1.0)
        if not stamps.has_dates:
            self._dials = [_DAY_DIAL, _HALF_DAY_DIAL] if stamps.has_hours else [_HOUR_DIAL]
        self.summary += "as dates" if stamps.has_dates else "as clock readings"

    def _expect_numbers(self) -> None:
        times = self.first_times()
        if times and not self._match.unit and self._match.factor == 1:
            for unit, count in _EPOCH_UNITS.items():
                # Nanoseconds since a boot can be as large, but their steps are then far too long.
                if (
                    _EPOCH[0] < median(times) / count < _EPOCH[1]
                    and usual_step(times) / count < 900
                ):
                    self._match = self._match._replace(unit=unit, divisor=count)
                    self.summary += "by its size "
        match = self._match
        self.summary += f"in {match.unit}" if match.unit else "with no unit, so in seconds"
        # Nanoseconds since 1970 have more digits than a float, which would round them twice.
        self._is_long = (match.multiplier, match.divisor) == (1, 1e9) and not match.missing
        self._dials = [_Dial(0, DAY, 60)]  # a count since midnight
        if 1e-6 <= match.factor <= 1e-3:
            self._dials.append(_Dial(0, _COUNTER * match.factor, 10))

    def _cells(self, rows: Sequence[Row]) -> list[Any]:
        index, date = self.index, self._date_index
        if date is None:
            return [row[index] for row in rows]
        return [f"{str(row[date]).strip()} {str(row[index]).strip() or '?'}" for row in rows]

    def _seconds(self, rows: Sequence[Row]) -> list[float]:
        cells, match = self._cells(rows), self._match
        if self._is_long:
            with suppress(ValueError, OverflowError):
                return [int(str(cell)) / 10**9 for cell in cells]
        if self._stamps is not None or (values := self._numbers.read_all(cells)) is None:
            read = (self._stamps or self._numbers).read
            values = [math.nan if (value := read(cell)) is None else value for cell in cells]
        if match.missing:
            values = [math.nan if value in match.missing else value for value in values]
        multiplier, divisor = match.multiplier, match.divisor
        return values if multiplier == divisor else [x * multiplier / divisor for x in values]

    def _unrolled(self, times: list[float]) -> list[float]:
        known = [self._latest, *times]
        if not self._carried and math.isfinite(sum(known)) and max(known) - min(known) < HOUR / 2:
            self._latest = known[-1]
            return times
        unrolled = []
        for time in times:
            if abs(time - (latest := self._latest)) > HOUR / 2:
                # A late row from before a rollover turns it back, and the next turns it on again.
                self._carried += self._rollover(latest, time) - self._rollover(time, latest)
            if time == time:
                self._latest = time
            unrolled.append(time + self._carried)
        return unrolled

    def _rollover(self, before: float, after: float) -> float:
        """Return the length of the dial that was passed between two readings, or 0."""
        for start, end, reach in self._dials:
            if before <= end + 1 and after >= start and (end - before) + (after - start) <= reach:
                return end - start
        return 0.0


def usual_step(times: Sequence[float]) -> float:
    return median([later - earlier for earlier, later in pairwise(times)] or [0.0])
