"""A data frame, or a dict of columns, as the arrays that the reader of logs takes."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from streamkf.errors import InputError
from streamkf.estimation.arguments import instants, is_missing, numbers
from streamkf.estimation.frames import columns_of
from streamkf.service.drivers import Cells

_TIMES = (datetime, timedelta, np.datetime64, np.timedelta64)


def cells_of(frame: Any) -> list[Cells]:
    """Return a frame's columns: numbers, seconds for dates and durations, or else text."""
    columns = _columns_of_dict(frame) if isinstance(frame, Mapping) else columns_of(frame)
    if columns is None:
        advice = " Give each as an argument of its own." * isinstance(frame, list | tuple)
        raise InputError(
            "A source is a path, a URI, a data frame, a dict of columns or a streamkf.Source; "
            f"found {type(frame).__name__}.{advice}"
        )
    if not (columns and len(columns[0][1])):
        raise InputError("The frame is empty: there is no sample in it.")
    return [_cells(name, column) for name, column in columns]


def _columns_of_dict(table: Mapping[Any, Any]) -> list[tuple[str, Any]]:
    """One value stands for a constant column."""
    shapes = {name: np.shape(_array(column)) for name, column in table.items()}
    length = next((shape[0] for shape in shapes.values() if shape), 1)
    for name, shape in shapes.items():
        if shape not in ((), (length,)):
            found = f"found the shape {shape}"
            raise InputError(f"{name}: expected one column of {length} values; {found}.")
    return [(str(name), c if shapes[name] else [c] * length) for name, c in table.items()]


def _array(column: Any) -> np.ndarray:
    """NumPy would make text of a whole list for one word in it, and be slow on dates with zones."""
    base = getattr(getattr(column, "dtype", None), "base", None)
    if isinstance(base, np.dtype) and base.kind == "M":
        return np.asarray(column, base)
    return np.asarray(column, dtype=object if isinstance(column, list | tuple) else None)


def _cells(name: str, column: Any) -> Cells:
    values = _array(column)
    kind = values.dtype.kind if values.ndim == 1 else "O"
    if kind in "biuf":
        return Cells(name, numbers(column) if np.ma.isMaskedArray(column) else values)
    is_days = values.dtype == "datetime64[D]"  # these may go with a column of clock readings
    first = next((cell for cell in values if not is_missing(cell)), None)
    if not is_days and (kind in "mM" or isinstance(first, _TIMES)):
        with suppress(TypeError, ValueError):
            return Cells(name, instants(column if kind in "mM" else values), is_time=True)
    return Cells(name, np.array(list(map(_cell, values.tolist())), dtype=object))


def _cell(value: Any) -> Any:
    if isinstance(value, str | int):
        return value
    if isinstance(value, Real | Decimal):
        return float(value) if value == value else ""
    return "" if is_missing(value) else str(value)
