"""Rotations as `static/body.js` draws them: each a turning body."""

import numpy as np

from streamkf.charts.curves import Curves, Status
from streamkf.charts.traces import Chart, packed


def bodies(curves: Curves, status: Status, rows: np.ndarray) -> list[Chart]:
    """Return each rotation at these rows, with its standard deviations of tilt and heading.

    Tilt is the angle between the estimated vertical and the true one, in whichever direction.
    """
    charts = []
    for name, parts in status.rotations_in(curves).items():
        about_east, about_north, about_up = (curves.std[part][rows] for part in parts)
        charts.append(
            {
                "kind": "body",
                "id": f"body:{name}",
                "title": name,
                "internal": parts[0] in status.internal,
                "times": packed(curves.time[rows]),
                "vectors": packed(np.column_stack([curves.value[part][rows] for part in parts])),
                "tilts": packed(np.hypot(about_east, about_north)),
                "headings": packed(about_up),
            }
        )
    return charts
