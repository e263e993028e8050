"""`Estimator.run` against statsmodels' compiled filter."""

import numpy as np
from statsmodels.tsa.statespace import kalman_filter

import streamkf
from benchmarks.systems import DT, linear
from benchmarks.timing import faster, medians
from streamkf.runtime import compiler

COUNT = 1_000_000


def compare(system, remark):
    readings, times = system.readings(COUNT), np.arange(COUNT) * DT
    columns = {f"z{i}": column.copy() for i, column in enumerate(readings.T)}

    def ours(steady):
        return streamkf.Estimator(system.config(steady)).run(times, columns)

    # As shipped: it stops updating its covariance once that has converged.
    peer = kalman_filter.KalmanFilter(3, 6, selection=np.eye(6))
    peer["transition"], peer["design"], peer["state_cov"], peer["obs_cov"] = system
    peer.initialize_known(np.zeros(6), np.eye(6))
    peer.bind(readings)

    expected = peer.filter()
    for steady in (False, True):
        track = ours(steady)
        np.testing.assert_allclose(track.states, expected.filtered_state.T, atol=1e-5)
        np.testing.assert_allclose(
            track.covariances[::1000], expected.filtered_state_cov.T[::1000], atol=1e-5
        )
    del expected, track
    full, steady, theirs = medians(lambda: ours(False), lambda: ours(True), peer.filter, rounds=5)
    faster(f"run, full{remark}", "statsmodels", full, theirs, 4)
    faster(f"run, steady{remark}", "our full path", steady, full, 2)


def run():
    """A million samples of a 6x3 model; every state and covariance is kept."""
    compiler.PATIENCE = 60
    compare(linear(6, 3), "")
    compare(linear(6, 3, coupled=True), ", coupled")
