"""Two states against each other, as `static/plane.js` draws them."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamkf.charts.curves import Curves, Status
from streamkf.charts.traces import Chart, Pen, packed

GROUND = ("east", "north")
_TURNS = ("tilt about E", "tilt about N", "heading")


def plane_of(
    states: Sequence[str],
    units: Mapping[str, str],
    internal: Collection[str],
    without: Collection[str] = (),
) -> Chart:
    """Return what every plane of two states begins with. The first two in `order` are its axes."""
    offered = (i for i, name in enumerate(states) if name not in without)
    order = sorted(offered, key=lambda i: states[i] in internal)
    return {
        "id": "plane",
        "names": states,
        "units": [units.get(name, "") for name in states],
        "order": order,
        "internal": any(states[i] in internal for i in order[:2]),
    }


def error_names(states: Iterable[str], rotations: Mapping[str, Sequence[str]]) -> list[str]:
    """Name the rows of a covariance. A rotation's are small turns about the world's axes."""
    turns = {
        part: f"{name} {turn}" if len(rotations) > 1 else turn
        for name, parts in rotations.items()
        for part, turn in zip(parts, _TURNS, strict=True)
    }
    return [turns.get(name, name) for name in states]


def ground_track(
    curves: Curves, status: Status, most: int, states: ArrayLike, covariances: ArrayLike
) -> Chart | None:
    """Return the path over the ground, if there is one, with an ellipse for each estimate given."""
    if not set(GROUND) <= set(curves.states):
        return None
    pen, places = Pen(curves.time, most // 2), [curves.states.index(name) for name in GROUND]
    rows = np.union1d(*(pen.rows(curves.value[name]) for name in GROUND))
    return {
        **plane_of(GROUND, status.units, status.internal),
        "kind": "track",
        "id": "track",
        "points": [packed(curves.value[name][rows]) for name in GROUND],
        "centres": [packed(column) for column in np.asarray(states).T[places]],
        "covariances": packed(np.asarray(covariances)[:, places][:, :, places]),
    }
