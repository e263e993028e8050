"""Stop believing an input whose sensor has gone quiet."""

import math
from types import SimpleNamespace

import casadi

from streamkf.filters.symbolic import finite, where
from streamkf.layout import SCALAR, Layout
from streamkf.model.expressions import Symbolic

# Its latest value and when that came, its usual interval, and the time of the latest sample.
MEMORY = Layout(value=SCALAR, heard=SCALAR, interval=SCALAR, before=SCALAR)

_MISSED = 4  # of its usual intervals, for a sensor so slow that they outlast the timeout


def start(time: Symbolic, value: Symbolic, default: float | None) -> dict[str, Symbolic]:
    heard = time if default is None else where(value == default, -math.inf, time)
    return {"value": value, "heard": heard, "interval": 0, "before": time}


def is_known(
    old: SimpleNamespace, time: Symbolic, value: Symbolic, timeout: float
) -> tuple[Symbolic, dict[str, Symbolic]]:
    """Return whether the input tells of the interval that ends now, and the new memory.

    A new value does, unless that interval is itself a pause.
    """
    arrives = finite(value)
    age = time - where(arrives, old.before, old.heard)
    interval = casadi.fmin(time - old.heard, casadi.fmax(2 * old.interval, timeout / 2))
    teaches = arrives * finite(old.heard) * (time > old.heard)
    return finite(age) * (age <= casadi.fmax(timeout, _MISSED * old.interval)), {
        "value": where(arrives, value, old.value),
        "heard": where(arrives, time, old.heard),
        "interval": where(teaches, interval, old.interval),
        "before": time,
    }
