"""Where a quantity's numbers jump although what they stand for does not."""

from collections.abc import Sequence

import numpy as np

from streamkf.charts.curves import Curves, Status

_TURNS = {"deg": 360.0, "°": 360.0, "rad": 2 * np.pi}
_JUMP = 0.45  # of a turn; roll and yaw jump by a half as the nose passes the vertical


def wraps(curves: Curves, status: Status, names: Sequence[str]) -> np.ndarray:
    """Return the rows that follow a wrap of one quantity, or of the parts of one vector."""
    name = names[0]
    for parts in status.rotations_in(curves).values():
        if name in parts:
            return _leaps(curves, parts, np.pi)  # half a turn one way becomes half the other way
    for quaternion in status.quaternions_in(curves).values():
        if name in quaternion:
            return _leaps(curves, quaternion, 2**0.5)  # q becomes -q
    # Only a state can be declared an angle, so an output's unit has to tell.
    by_unit = 0 if name in curves.states else _TURNS.get(status.units.get(name, ""), 0)
    return _leaps(curves, names, _JUMP * (status.turns.get(name) or by_unit or np.inf))


def _leaps(curves: Curves, names: Sequence[str], least: float) -> np.ndarray:
    steps = np.linalg.norm([np.diff(curves.value[name]) for name in names], axis=0)
    return np.flatnonzero(steps > least) + 1
