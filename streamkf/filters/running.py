"""Running statistics of a sensor: its recent mean and scatter, and its usual interval."""

import math
from types import SimpleNamespace

import casadi

from streamkf.filters.symbolic import finite, where
from streamkf.layout import SCALAR, Layout
from streamkf.model.expressions import Symbolic

WINDOW = 0.5
"""Seconds over which a mean and a scatter forget."""

MOMENTS = Layout(mean=SCALAR, variance=SCALAR)
CLOCK = Layout(time=SCALAR, span=SCALAR)
PACE = Layout(heard=SCALAR, count=SCALAR, interval=SCALAR)

_PACE_MEMORY = 16  # readings
_SHORTEST, _LONGEST = 1e-6, 10.0  # seconds


def share(old: SimpleNamespace, time: Symbolic) -> tuple[Symbolic, dict[str, Symbolic]]:
    """Return the weight of the interval that ends now in a running mean, and the new clock."""
    elapsed = casadi.fmin(casadi.fmax(time - old.time, 0), WINDOW)
    span = casadi.fmin(old.span + elapsed, WINDOW)
    return where(span > 0, elapsed / span, 1), {"time": time, "span": span}


def moments(old: SimpleNamespace, value: Symbolic, weight: Symbolic) -> dict[str, Symbolic]:
    change = value - old.mean
    variance = (1 - weight) * (old.variance + weight * change**2)
    return {"mean": old.mean + weight * change, "variance": variance}


def first_pace(interval: Symbolic) -> dict[str, Symbolic]:
    return {"heard": math.nan, "count": 0, "interval": interval}


def pace(old: SimpleNamespace, time: Symbolic, is_heard: Symbolic) -> dict[str, Symbolic]:
    """Average the intervals, so that no burst of stamps and no pause sets a reading's weight."""
    teaches = is_heard * finite(old.heard)
    count = casadi.fmin(old.count + teaches, _PACE_MEMORY)
    longest = where(old.count < _PACE_MEMORY, _LONGEST, _PACE_MEMORY * old.interval)
    interval = old.interval + (casadi.fmin(time - old.heard, longest) - old.interval) / count
    return {
        "heard": where(is_heard, time, old.heard),
        "count": count,
        "interval": where(teaches, casadi.fmax(interval, _SHORTEST), old.interval),
    }
