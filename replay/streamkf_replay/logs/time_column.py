"""A log's times in seconds, however they are written, and across their rollovers."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from statistics import median
from typing import Any

from streamkf.kit import Match, Unwrapper, conversion, is_duration, likely_tick, map_option
from streamkf_replay.logs.dates import Stamps, is_date_alone, is_stamp
from streamkf_replay.logs.options import LogOptions
from streamkf_replay.logs.table import Row, Table

_SHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2099, as a spreadsheet counts


def holds_stamps(cells: Sequence[Any]) -> bool:
    filled = [cell for cell in cells[:100] if cell != ""]
    return 2 * sum(map(is_stamp, filled)) > len(filled)


class TimeColumn:
    """Reads one column of times."""

    def __init__(self, table: Table, match: Match, options: LogOptions) -> None:
        self.index = table.columns.index(match.column)
        self._table, self._match, self._numbers = table, match, table.numbers(self.index)
        self._stamps: Stamps | None = None
        self._date_index: int | None = None
        self._is_long = False
        self._unwrapper: Unwrapper | None = None
        self.summary = f"'{match.column}', "
        if holds_stamps(table.first_cells(self.index)):
            self._expect_stamps(options)
        else:
            self._expect_numbers()

    def read(self, rows: Sequence[Row]) -> list[float]:
        """Return each row's time, or NaN. Rows come in order, so that rollovers are seen."""
        times = self._seconds(rows)
        if self._unwrapper:
            times = self._unwrapper.unwrap_all(times)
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
        elif is_bare and (unit := likely_tick(times)[0]):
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
            self._unwrapper = Unwrapper.for_readings(has_hours=stamps.has_hours)
        self.summary += "as dates" if stamps.has_dates else "as clock readings"

    def _expect_numbers(self) -> None:
        if not self._match.unit and self._match.factor == 1:
            unit, ticks = likely_tick(self.first_times())
            if ticks:
                self._match = self._match._replace(unit=unit, divisor=ticks)
                self.summary += "by its size "
        match = self._match
        self.summary += f"in {match.unit}" if match.unit else "with no unit, so in seconds"
        # Nanoseconds since 1970 have more digits than a float, which would round them twice.
        self._is_long = (match.multiplier, match.divisor) == (1, 1e9) and not match.missing
        self._unwrapper = Unwrapper(match.factor)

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
