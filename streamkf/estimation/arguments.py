"""A caller's times and values as floats: dates as seconds since 1970, durations as seconds."""

from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from math import nan
from typing import Any

import numpy as np

Time = float | date | timedelta | np.datetime64 | np.timedelta64

_DATES = (date, timedelta, np.datetime64, np.timedelta64)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TICKS = {"W": Fraction(604_800), "D": Fraction(86_400), "h": Fraction(3600), "m": Fraction(60)}
_TICKS |= {f"{prefix}s": Fraction(1, 1000**i) for i, prefix in enumerate(["", *"munpfa"])}


def is_missing(value: Any) -> bool:
    """Return whether a value is None or `pandas.NA`, without importing pandas."""
    return value is None or type(value).__name__ == "NAType"


def number(value: Any) -> float:
    """Return a channel's value. NumPy would give a date as a count of its ticks."""
    if isinstance(value, np.ndarray):
        _refuse_dates(value)
    elif isinstance(value, _DATES):
        raise TypeError("found a date or a duration")
    return nan if is_missing(value) or value == "" else float(value)


def numbers(column: Any) -> np.ndarray:
    """Return a channel's values, with NaN for those that are masked."""
    _refuse_dates(cells := np.asarray(column))
    if cells.dtype.kind == "O":
        known = np.array([nan if is_missing(cell) else cell for cell in cells.flat], dtype=object)
        mask = np.ma.getmaskarray(column) if np.ma.isMaskedArray(column) else False
        column = np.ma.array(known.reshape(cells.shape), mask=mask)
    return np.asarray(np.ma.filled(np.ma.asarray(column, dtype=float), nan))


def instant(time: Any) -> float:
    """Return a time in seconds. A date with no zone is in UTC, and NaT is NaN."""
    if not isinstance(time, (*_DATES, np.ndarray)):
        return number(time)
    if hasattr(time, "to_numpy"):  # pandas keeps nanoseconds, which a datetime cannot
        time = time.to_numpy()
    if isinstance(time, datetime):
        time = (time.replace(tzinfo=UTC) if time.utcoffset() is None else time) - _EPOCH
    if isinstance(time, timedelta):
        return time.total_seconds()
    return float(instants(np.datetime64(time) if isinstance(time, date) else time).item())


def instants(column: Any) -> np.ndarray:
    """Return the same as `instant`, for a column."""
    # pandas gives dates with a zone as slow objects, unless it is asked for their UTC type.
    base = getattr(getattr(column, "dtype", None), "base", None)
    times = np.asarray(column, base if isinstance(base, np.dtype) and base.kind == "M" else None)
    if times.dtype.kind not in "mMO":
        return numbers(column)
    seconds, known = np.full(times.shape, nan), np.full(times.shape, True)
    if np.ma.isMaskedArray(column):
        known = ~np.ma.getmaskarray(column)
    if times.dtype.kind == "O":
        seconds[known] = [instant(time) for time in times[known]]
    elif (known := known & ~np.isnat(times)).any():
        seconds[known] = _seconds(times[known])
    return seconds


def _seconds(times: np.ndarray) -> list[float]:
    if times.dtype.kind == "M" and np.datetime_data(times.dtype)[0] in ("Y", "M"):
        times = times.astype("datetime64[D]")
    unit, count = np.datetime_data(times.dtype)
    if unit not in _TICKS:
        raise ValueError(f"{times.dtype} has no fixed length in seconds")
    top, bottom = (count * _TICKS[unit]).as_integer_ratio()
    # Python's integers divide with one rounding, so every resolution gives the same float.
    return [ticks * top / bottom for ticks in times.astype(np.int64).tolist()]


def _refuse_dates(values: np.ndarray) -> None:
    if values.dtype.kind in "mMc":
        raise TypeError(f"found {values.dtype}")
    if values.dtype.kind == "O" and any(isinstance(value, _DATES) for value in values.flat):
        raise TypeError("found dates or durations")
