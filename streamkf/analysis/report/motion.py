"""How a body moved in a run: its rotations, to play back, and its track over the ground."""

from streamkf.analysis.report.collector import Run
from streamkf.analysis.report.document import Section
from streamkf.charts.bodies import bodies
from streamkf.charts.planes import ground_track
from streamkf.charts.thinning import evenly

_ELLIPSES = 24
_MOMENTS = 6  # of a body, for each point of a line: it turns too quickly for as few
_MOST_MOMENTS = 6000  # shared among the bodies


def motion(run: Run, most: int) -> Section:
    """Return the section, which is empty for a config with neither."""
    curves, status = run.curves, run.status
    moments = min(_MOMENTS * most, _MOST_MOMENTS // max(len(status.rotations), 1))
    charts = bodies(curves, status, evenly(len(curves.time), moments))
    snapshots = [run.snapshots[k] for k in evenly(len(run.snapshots), _ELLIPSES)]
    states = [[estimate.state[name] for name in curves.states] for estimate in snapshots]
    covariances = [estimate.covariance for estimate in snapshots]
    if track := ground_track(curves, status, 2 * most, states, covariances):
        charts.append(track)
    return Section("Motion", "", charts, paired=True)
