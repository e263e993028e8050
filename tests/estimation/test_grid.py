"""`filter.period`, with stamps that jitter and drift."""

import numpy as np
import pytest

import streamkf
from tests.models import assert_same_belief, cart, cart_readings, samples_of, stepped

PERIOD = 0.01
TRUE = 100 + np.arange(3000) * PERIOD
COLUMNS = cart_readings(TRUE)


def stamps(first=0.3, drift=0.0, jitter=0.3, seed=0):
    """The errors are in periods."""
    errors = np.random.default_rng(seed).uniform(-jitter, jitter, len(TRUE))
    errors[0] = first
    return TRUE + PERIOD * (errors + drift * np.arange(len(TRUE)))


def run(times, columns=COLUMNS, **options):
    return streamkf.Estimator(cart(period=PERIOD, **options)).run(times, columns)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("drift", [0, 5e-4, -5e-4])
@pytest.mark.parametrize("first", [0, 0.3, -0.3])
def test_the_estimates_are_those_of_exact_stamps(first, drift, seed):
    times = stamps(first, drift, seed=seed)
    track, exact = run(times, max_gap=PERIOD), streamkf.Estimator(cart()).run(TRUE, COLUMNS)
    assert_same_belief(track, exact.states, exact.covariances, 1e-4)
    assert abs(track.timestamps - times).max() < 0.7 * PERIOD


def test_exact_stamps_are_published_as_written():
    times = np.delete(np.round(TRUE + 1.7e9, 2), [3, 500, 501])
    assert list(run(times, {}).timestamps) == list(times)


@pytest.mark.parametrize("spacing", [0.001, 0.13, 0.5, 1.3])
def test_stamps_of_another_rhythm_leave_the_grid_where_it_is(spacing):
    times = np.arange(5000) * spacing * PERIOD
    places = run(times, {}).timestamps / PERIOD
    assert abs(places - np.round(places)).max() < 1e-6
    assert abs(places - times / PERIOD).max() < 0.71


def test_step_and_run_agree_through_gaps_repeats_and_restarts():
    times = stamps(drift=5e-4)
    times[700:] += 0.2
    times[1500:] += 3.004
    times[900] = times[899]
    times[2200:] -= 500
    columns = COLUMNS | {"position": np.where(np.arange(3000) == 400, 1e300, COLUMNS["position"])}
    track = run(times, columns, max_gap=1)
    estimates = [
        e for e in stepped(cart(period=PERIOD, max_gap=1), samples_of(times, columns)) if e
    ]
    # `step` hands out only the second of the two samples that show a clock's restart.
    assert [e.timestamp for e in estimates] == list(np.delete(track.timestamps, -800))
    assert estimates[-1].resets == track.resets[-1] == 3
    assert estimates[-1].state == pytest.approx(track[-1].state)


def test_a_late_sensor_joins_its_own_instant_while_the_grid_moves():
    times = stamps(first=0.15, drift=1e-3, jitter=0.15)[:1200]
    whole = samples_of(times, COLUMNS)
    position = [(t + 0.055, (t, {"position": v["position"]})) for t, v in whole]
    rest = [(t, (t, {"a": v["a"], "speed": v["speed"]})) for t, v in whole]
    arrivals = [sample for _, sample in sorted(position + rest, key=lambda pair: pair[0])]
    estimates = stepped(cart(period=PERIOD, late=0.1), arrivals)
    ours = [e for e, (_, values) in zip(estimates, arrivals, strict=True) if "a" in values]
    exact = [(TRUE[np.searchsorted(times, t)], values) for t, values in arrivals]
    theirs = stepped(cart(late=0.1), exact)
    assert (np.round(np.diff([e.timestamp for e in ours]) / PERIOD) == 1).all()
    np.testing.assert_allclose(
        *([list(e.state.values()) for e in each] for each in (estimates, theirs)), atol=1e-6
    )


@pytest.mark.parametrize("wild", [1e300, 5000.0043, -7.0])
def test_a_wild_stamp_leaves_no_trace_on_the_grid(wild):
    samples = samples_of(stamps()[:200], COLUMNS)
    clean = stepped(cart(period=PERIOD), samples)
    estimates = stepped(cart(period=PERIOD), [*samples[:9], (wild, {}), *samples[9:]])
    assert [e.timestamp for e in estimates[10:]] == [e.timestamp for e in clean[9:]]
