"""The covariance P over a run: its ellipses, its trace and its eigenvalues."""

import numpy as np

from streamkf.analysis.report.collector import Run
from streamkf.charts.planes import plane_of
from streamkf.charts.thinning import evenly
from streamkf.charts.traces import Chart, Pen, packed

_ELLIPSES, _ELLIPSE_NUMBERS = 24, 40_000
_EIGENVALUES = 6
_ROUNDING = 1e-15  # of the largest eigenvalue; one below this is lost in it


def phase_plane(run: Run, most: int) -> Chart | None:
    """Return what `static/plane.js` needs to draw any two states against each other.

    A rotation's entries are left out: they jump, and its covariance is not theirs.
    """
    names = run.curves.states
    turning = {part for parts in run.status.rotations.values() for part in parts}
    if len(names) - len(turning) < 2:
        return None
    count = min(_ELLIPSES, _ELLIPSE_NUMBERS // len(names) ** 2)
    snapshots = [run.snapshots[k] for k in evenly(len(run.snapshots), count)]
    rows = evenly(len(run.curves.time), 2 * most)
    return {
        "kind": "journey",
        **plane_of(names, run.status.units, run.status.internal, without=turning),
        "points": [packed(run.curves.value[name][rows]) for name in names],
        "centres": [packed([estimate.state[name] for estimate in snapshots]) for name in names],
        "covariances": packed([estimate.covariance for estimate in snapshots]),
    }


def covariance_chart(run: Run, most: int) -> Chart:
    n = run.eigenvalues.shape[1]
    total = np.sum([run.curves.std[name] ** 2 for name in run.curves.states], axis=0)
    pen, falling = Pen(run.eigen_times, most // 2), run.eigenvalues[:, ::-1]
    falling = np.where(falling > _ROUNDING * falling[:, :1], falling, np.nan)
    lines = [
        pen.line("series", f"λ{k + 1}", falling[:, k], shade=shade)
        for shade, k in enumerate(evenly(n, _EIGENVALUES))
    ]
    return {
        "id": "covariance",
        "title": "Trace and eigenvalues of P",
        "note": "They fall as the filter learns, and rise in a gap. They mix the states' units, "
        "so read their shape rather than their size.",
        "y_title": "variance",
        "log": True,
        "traces": [
            *lines[::-1],
            Pen(run.curves.time, most).line("bound", "trace", total),
        ],
    }
