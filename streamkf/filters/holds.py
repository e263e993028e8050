"""Tell a slow sensor's reading, repeated in fast rows, from a new one that happens to be equal.

A changed value is always new. An equal one counts once the next reading is overdue, so a sensor
that is still, or coarse, goes on being heard at its own pace. Even then it must agree with the
prediction: if the model says that things have moved, the value is old. After `max_hold` it is
believed whatever the model says.
"""

import math
from types import SimpleNamespace

import casadi

from streamkf.filters.symbolic import finite, where
from streamkf.layout import SCALAR, Layout
from streamkf.model.expressions import Symbolic

# The value; when it was last in a row, last changed and last counted; then the usual time
# between changes, that time's mean deviation, and how many repeats were passed over.
START = dict.fromkeys(("value", "seen", "changed", "used", "hold"), math.nan) | {
    "spread": 0.0,
    "repeats": 0.0,
}
MEMORY = Layout(**dict.fromkeys(START, SCALAR))

_GAIN = 1 / 16
_FIRST_GUESS = 1.5  # seconds; few sensors are slower than 1 Hz
_AGREES = 3.0  # standard deviations


def is_new(
    old: SimpleNamespace, time: Symbolic, z: Symbolic, distance: Symbolic, max_hold: float
) -> tuple[Symbolic, dict[str, Symbolic]]:
    """Return whether `z` counts, and the new memory. `distance` is its innovation over its std."""
    has_changed, is_paced = z != old.value, finite(old.hold)
    longest = casadi.fmin(where(is_paced, old.hold + 3 * old.spread, _FIRST_GUESS), max_hold)
    is_due = time - old.used >= longest - (time - old.seen) / 2
    is_credible = (casadi.fabs(distance) <= _AGREES) + casadi.logic_not(
        time - old.changed <= max_hold
    )
    counts = has_changed + is_due * is_credible > 0

    # One long stillness says little of the sensor's rate. The first value began no interval.
    interval = casadi.fmin(time - old.changed, casadi.fmin(4 * old.hold, max_hold))
    teaches, error = has_changed * finite(old.changed) * (time > old.changed), interval - old.hold
    return counts, {
        "repeats": old.repeats + 1 - counts,
        "value": z,
        "seen": time,
        "changed": where(has_changed * finite(old.value), time, old.changed),
        "used": where(counts, time, old.used),
        "hold": where(teaches, where(is_paced, old.hold + _GAIN * error, interval), old.hold),
        "spread": old.spread
        + where(teaches * is_paced, casadi.fabs(error) - old.spread, 0) * _GAIN,
    }
