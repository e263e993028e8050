"""Publishing on a regular grid, in simulated time."""

import numpy as np
import pytest

import streamkf
from streamkf import Sample
from streamkf.estimation.stream import StreamEstimator
from streamkf.service.feed import Feed
from streamkf.service.pipeline import Pipeline
from tests.models import switched, switched_readings
from tests.service.rig import Board, Kept, sent, simulate

pytestmark = pytest.mark.usefixtures("interpreted")
CRUISE = {
    "states": {"x": {"std": 10}, "v": {"std": 10, "noise": 0.5}},
    "derivatives": {"x": "v"},
    "measurements": {"y": {"equals": "x", "std": 0.1}},
}


def cruise(times):
    return [Sample(t, {"y": 2 * t + np.sin(t)}) for t in np.asarray(times, float).tolist()]


def published(script, rate, config=CRUISE, *, live=False, linger=0.0, **options):
    """Return what a usual sink gets, and what a recording does."""
    config, grid, own = streamkf.load(config), Kept(), Kept(keeps_samples=True)
    feed = Feed(config, [Board(script, config, live=live, linger=linger)])
    simulate(Pipeline(feed, [grid, own], rate=rate, tick=1e-4, **options).run())
    assert [estimate.seq for estimate in grid.estimates] == list(range(len(grid.estimates)))
    assert grid.statuses[-1]["published"] == len(grid.estimates)
    assert own.messages == [e.to_message() for e in StreamEstimator(config).steps(own.samples)]
    return grid, own


def stored(samples):
    return [(0, sample) for sample in samples]


@pytest.mark.parametrize(("period", "rate"), [(1, 8), (0.7, 3), (0.01, 10), (0.013, 10)])
def test_each_is_the_closed_forms_prediction_from_the_sample_before(period, rate):
    grid, own = published(stored(cruise(100 + period * np.arange(200))), rate, speed=1)
    assert grid.stamps == pytest.approx(np.arange(100 * rate, own.stamps[-1] * rate + 1e-6) / rate)
    assert np.diff(grid.times) == pytest.approx(1 / rate, abs=3e-4)
    told = None
    for estimate in grid.estimates:
        last = own.estimates[own.stamps.searchsorted(estimate.timestamp + 1e-9) - 1]
        dt = estimate.timestamp - last.timestamp
        F, Q = np.array([[1, dt], [0, 1]]), np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]) / 4
        assert list(estimate.state.values()) == pytest.approx(F @ list(last.state.values()))
        assert estimate.covariance == pytest.approx(F @ last.covariance @ F.T + Q)
        news = ({}, "coast") if last is told else (last.measured, last.mode)
        assert (estimate.measured, estimate.mode) == news
        told = last


def test_live_it_predicts_to_the_present_and_through_a_silence():
    script = sent(cruise([*range(10), *range(20, 25)]), transit=0.03, clock=lambda t: t + 5000)
    grid, _ = published(script, 20, live=True, linger=1)
    assert np.diff(grid.stamps) == pytest.approx(0.05)
    assert grid.stamps[-1] == pytest.approx(5025, abs=0.06)
    assert np.ptp(grid.times - grid.stamps) < 0.02  # the adapter's own jitter
    assert grid.estimates[390].std["x"] > 20 * grid.estimates[190].std["x"]


@pytest.mark.parametrize("pause", [1.5, 30])
def test_a_clock_that_stood_still_leaves_no_silence(pause):
    script = [(t + pause * (t > 3), Sample(t, row)) for t, row in cruise(np.arange(100) / 10)]
    grid, _ = published(script, 50, live=True)
    assert np.diff(grid.times).max() < 0.11
    assert grid.stamps[-1] == pytest.approx(9.9, abs=0.03)


def test_a_long_pause_has_no_predictions_and_a_new_clock_has_its_own_grid():
    grid, _ = published(stored(cruise([*range(20), *range(9000, 9020), *range(20)])), 2)
    expected = np.arange(0, 19.1, 0.5)
    assert grid.stamps == pytest.approx([*expected, *expected + 9000, *expected[2:]])
    live, _ = published(sent(cruise(range(3))), 1, live=True, linger=500)
    assert live.stamps[-1] == 62


def test_jittered_stamps_on_a_period_leave_no_hole():
    times = np.arange(300) / 100 + np.random.default_rng(0).uniform(-0.002, 0.002, 300)
    grid, _ = published(stored(cruise(times)), 100, CRUISE | {"filter": {"period": 0.01}})
    assert np.diff(grid.stamps) == pytest.approx(0.01)


def test_thinning_loses_no_event():
    times = np.arange(600) / 20
    rows = zip(times.tolist(), *switched_readings(times).values(), strict=True)
    samples = [Sample(t, {"lever": lever, "position": x}) for t, lever, x in rows]
    grid, own = published(stored(samples), 0.1, switched())
    assert (len(grid.estimates), len(grid.events)) == (3, 3)
    assert grid.events == own.events
