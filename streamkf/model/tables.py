"""A config's `tables`, as functions that interpolate."""

from collections.abc import Sequence
from functools import partial

import casadi
import numpy as np

from streamkf.model.expressions import Symbolic, is_function
from streamkf.model.functions import Tables
from streamkf.model.schema import Config


def tables_of(config: Config) -> Tables:
    tables = {}
    for name, curve in config.tables.items():
        key, steps = f"tables.{name}", np.diff(curve.x)
        if is_function(name):
            raise config.fault(key, "this name is already used for a function.")
        if not len(curve.x) == len(curve.y) >= 2:
            found = f"found {len(curve.x)} and {len(curve.y)}"
            raise config.fault(key, f"expected as many x as y, and two or more; {found}.")
        if not ((steps > 0).all() or (steps < 0).all()):
            raise config.fault(f"{key}.x", "expected values that only rise, or only fall.")
        tables[name] = partial(_interpolate, sorted(zip(curve.x, curve.y, strict=True)))
    return tables


def _interpolate(points: Sequence[tuple[float, float]], x: Symbolic) -> Symbolic:
    """Level beyond the ends. On them the slope is the inner one, so a bounded state can leave."""
    low, high = points[0][0], points[-1][0]
    return _line(points, casadi.if_else(x < low, low, casadi.if_else(x > high, high, x)))


def _line(points: Sequence[tuple[float, float]], x: Symbolic) -> Symbolic:
    if len(points) == 2:
        (x0, y0), (x1, y1) = points
        return y0 + (y1 - y0) / (x1 - x0) * (x - x0)
    middle = len(points) // 2
    below, above = _line(points[: middle + 1], x), _line(points[middle:], x)
    return casadi.if_else(x < points[middle][0], below, above)
