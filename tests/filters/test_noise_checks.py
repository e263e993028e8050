"""Noise that is taken from a column is checked. The answers are weighted means, by hand."""

import numpy as np
import pytest

import streamkf
from streamkf.estimation.stream import StreamEstimator
from tests.analysis.test_export import assert_matches_python
from tests.filters.test_smoother import smoothed
from tests.support import wait_until

KINDS = {"kf": 1e-12, "ukf": 1e-12, "enkf": 0.05, "particle": 0.05}
each_kind = pytest.mark.parametrize("kind", KINDS)
nan = np.nan


def fixes(std="acc", start=None, **options):
    return {
        "states": {"x": start or {"std": 3}},
        "inputs": {"acc": {}},
        "measurements": {"z": {"equals": "x", "std": std}},
        "filter": options,
    }


def pair():
    return {
        "states": {name: {"std": 2} for name in "xyw"},
        "inputs": {"c": {}, "r": {"default": 4}},
        "measurements": {name: {"equals": name} for name in "xyw"},
        "matrices": {"R": [["r", "c", 0], ["c", 4, 0], [0, 0, 4]]},
    }


def driven():
    return {
        "states": {"x": {"std": 0}},
        "inputs": {"u": {"std": "acc"}, "acc": {}},
        "derivatives": {"x": "u"},
    }


def wandering():
    return {"states": {"x": {"std": 0, "noise": "q"}}, "inputs": {"q": {}}}


def run(config, times, **columns):
    estimator = StreamEstimator(config)
    return estimator.run(times, columns), estimator.invalid_noise()


@each_kind
@pytest.mark.parametrize("std", ["acc", "sqrt(acc * 3)", "acc * (1 + 1e-15 * x)"])
def test_a_fix_marked_invalid_is_skipped(interpreted, kind, std, caplog):
    config = fixes(std, kind=kind, members=5000)
    track, counts = run(config, range(5), z=[50, 4, 50, 50, nan], acc=[-1, 3, -1, nan, -1])
    assert (track.state["x"][-1], track.std["x"][-1]) == pytest.approx((2, 4.5**0.5), KINDS[kind])
    assert counts == {"z": 3} and track[-1].resets == 0
    (warning,) = caplog.messages
    assert "of z is skipped, as measurements.z.std is negative" in warning


def test_compiled_steps_count_and_warn(caplog):
    estimator = StreamEstimator(fixes())
    wait_until(lambda: estimator.life.filter.is_native)
    for time in range(20):
        last = estimator.step(time, {"z": 50, "acc": -1} if time > 7 else {"z": 9, "acc": 3})
    assert last.state["x"] == pytest.approx(8) and estimator.invalid_noise() == {"z": 12}
    assert len(caplog.messages) == 1


def test_the_count_outlasts_restarts_and_rewinds(interpreted):
    estimator = StreamEstimator(fixes(late=2, max_gap=10))
    for time, acc in [(0, -1), (1, 3), (3, -1), (2, -1), (50, 3), (51, -1)]:
        last = estimator.step(time, {"z": 4, "acc": acc})
    assert (last.resets, last.state["x"]) == pytest.approx((1, 2))
    assert estimator.invalid_noise() == {"z": 4}


@pytest.mark.parametrize("std", ["0.02 * x", "0.02 * u", "acc * x / 50", "acc * u / 50"])
def test_a_std_that_is_negative_with_a_signal_is_squared(interpreted, std, caplog):
    config = fixes(std, {"initial": -100, "std": 2}) | {
        "inputs": {"acc": {}, "u": {}},
        "derivatives": {"x": "u + 100"},
    }
    track, counts = run(config, [0, 1], z=[nan, -98], acc=1, u=-100)
    assert track.state["x"][-1] == pytest.approx(-99) and not counts and not caplog.messages


@pytest.mark.parametrize(
    ("values", "means", "skipped"),
    [
        ({"c": 5}, [0, 0, 1], {"x": 1, "y": 1}),
        ({"c": 5, "y": nan}, [1, 0, 1], {}),
        ({"c": 0, "r": -1}, [0, 1, 1], {"x": 1}),
        ({"c": 1, "r": 0}, [0, 0, 1], {"x": 1, "y": 1}),
        ({"c": -2}, [4 / 3, 4 / 3, 1], {}),
        ({"c": 4}, [2 / 3, 2 / 3, 1], {}),
    ],
)
@pytest.mark.parametrize("first", [[], [{"c": 0}]])
def test_readings_whose_r_is_no_covariance(interpreted, values, means, skipped, first, caplog):
    estimator = StreamEstimator(pair())
    last = estimator.steps(enumerate([*first, {"x": 2, "y": 2, "w": 2} | values]))[-1]
    assert list(last.state.values()) == pytest.approx(means)
    assert estimator.invalid_noise() == skipped
    assert caplog.text.count("matrices.R is no covariance") == len(skipped)


@each_kind
def test_an_inputs_reading_goes_with_its_std(interpreted, kind):
    config = driven() | {"filter": {"kind": kind, "members": 5000, "period": 1}}
    track, counts = run(config, range(4), u=[1, 1, 50, 50], acc=[2, 2, -1, nan])
    assert (track.state["x"][-1], track.std["x"][-1]) == pytest.approx((3, 12**0.5), KINDS[kind])
    assert counts == {"u": 2, "acc": 1}


@pytest.mark.parametrize("matrices", [{}, {"Q": [["q * abs(q) * dt"]]}])
def test_the_last_sound_process_noise_holds(interpreted, matrices):
    track, counts = run(wandering() | {"matrices": matrices}, range(4), q=[-1, 2, -1, 3])
    assert track.covariances.ravel() == pytest.approx([0, 4, 13]) and counts == {"q": 2}


@pytest.mark.parametrize("std", ["acc", 1])
def test_the_start_waits_for_a_sound_fix(interpreted, std):
    config = fixes(std, {"initial": "z", "std": "acc"})
    track, counts = run(config, range(3), z=[50, nan, 1], acc=[-1, 5, 10])
    assert [(e.timestamp, e.state["x"], e.std["x"]) for e in track] == [(2, 1, 10)]
    assert counts["z"] == 1


@each_kind
def test_the_first_fix_counts_once(interpreted, kind):
    config = fixes("acc", {"initial": "z", "std": "acc"}, kind=kind, members=5000)
    track, _ = run(config, range(3), z=[10, 20, 30], acc=10)
    assert track.std["x"] == pytest.approx(10 / np.sqrt([1, 2, 3]), KINDS[kind])
    assert track.state["x"] == pytest.approx([10, 15, 20], KINDS[kind])


def test_only_the_fix_that_was_chosen_is_left_out(interpreted):
    config = fixes("acc", {"initial": ["z", "other"], "std": "acc"})
    config["measurements"]["other"] = {"equals": "x", "std": "acc"}
    both, other = (run(config, [0], z=z, other=3, acc=2)[0][0] for z in (1, nan))
    assert (both.state["x"], both.std["x"], other.std["x"]) == pytest.approx((2, 2**0.5, 2))


def test_a_constant_starting_std_is_still_improved_on(interpreted):
    track, _ = run(fixes("acc", {"initial": "z", "std": 10}), [0], z=1, acc=10)
    assert track.std["x"] == pytest.approx([50**0.5])


def test_the_smoother_skips_and_counts_alike(interpreted):
    config = fixes("acc", {"initial": "z", "std": "acc"})
    columns = {"z": [10, 99, 20], "acc": [10, -1, 10]}
    track = smoothed(config, range(3), columns)
    assert track.state["x"] == pytest.approx([15] * 3)
    assert track.std["x"] == pytest.approx([50**0.5] * 3)


@pytest.mark.parametrize(
    "config",
    [fixes("acc", {"initial": "z", "std": "acc"}, max_gap=1), pair(), driven(), wandering()],
)
def test_the_exported_c_skips_the_same(interpreted, config, tmp_path):
    random = np.random.default_rng(1)
    values = random.normal(1, 2, (100, len(streamkf.load(config).signals)))
    values[random.random(values.shape) < 0.2] = nan
    samples = np.column_stack([np.cumsum(random.choice([0.1, 2], 100)), values])
    assert len(assert_matches_python(config, samples, tmp_path)) > 40
