import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamkf.charts.thinning import extremes, gaps, scatter
from streamkf.charts.traces import Pen
from tests.view.rig import unpacked

TIME = np.arange(100_000) / 100


@given(st.lists(st.tuples(st.floats(0, 1e6), st.floats()), min_size=1), st.integers(2, 20))
def test_extremes_are_few_and_hold_both_ends_and_both_peaks(samples, most):
    steps, values = np.array(samples).T
    rows = extremes(np.cumsum(steps), values, most)
    assert len(rows) <= most + 4
    assert (rows[0], rows[-1]) == (0, len(values) - 1)
    for pick in (np.fmin, np.fmax):
        np.testing.assert_equal(pick.reduce(values[rows]), pick.reduce(values))


def test_dots_keep_a_lone_spike_and_the_shape_of_the_cloud():
    noise = np.random.default_rng(0).normal(size=len(TIME))
    noise[::3], noise[54_322] = np.nan, -9
    dots = noise[scatter(TIME, noise, 2000)]
    assert len(dots) <= 2000
    assert dots.min() == -9
    assert np.mean(abs(dots) < 1) == pytest.approx(0.68 * 7 / 8, abs=0.04)


def test_a_moving_window_keeps_choosing_the_same_rows():
    values = np.random.default_rng(0).normal(size=len(TIME))
    first, second = (
        set(k + extremes(TIME[k : k + 3000], values[k : k + 3000], 600)) for k in (0, 17)
    )
    middle = set(range(100, 2900))
    assert first & middle == second & middle != set()


def test_a_gap_is_a_silence_and_not_a_change_of_rate_or_a_burst():
    fast_then_slow = np.r_[np.arange(4000) / 400, np.arange(10, 100)]
    bursts = np.cumsum(np.tile([0.016, 0, 0.0001, 0.0001], 500))
    assert len(gaps(fast_then_slow, 50)) == len(gaps(bursts, 50)) == 0
    assert gaps(np.r_[TIME[:500], TIME[900:]], 50).tolist() == [500]


def test_nothing_is_drawn_across_a_gap_or_where_there_is_no_value():
    time = np.r_[TIME[:30_000], TIME[30_400:]]
    values = np.where((time > 700) & (time < 720), np.nan, np.sin(time))
    pen = Pen(time, 400)
    rows = pen.rows(values)
    line, band = pen.line("estimate", "", values), pen.band("band", "", rows, *[values[rows]] * 2)
    for trace in (line, band):
        x, y = unpacked(trace["x"]), unpacked(trace["y"])
        joined = np.isfinite(y[:-1] + y[1:])
        left, right = np.sort([x[:-1][joined], x[1:][joined]], axis=0)
        assert {299.99, 304} <= set(x)
        assert not any(((left < inside) & (inside < right)).any() for inside in (302, 710))
