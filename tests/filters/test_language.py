"""Bounds, tables and the time, in each kind of filter and against closed forms."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import streamkf
from streamkf.analysis.simulate import Simulator
from tests.models import walk

pytestmark = pytest.mark.usefixtures("interpreted")
each_kind = pytest.mark.parametrize("kind", ["auto", "ukf", "enkf", "particle"])


def run(config, times, columns=None, **options):
    settings = {f"filter.{key}": value for key, value in options.items()}
    return streamkf.Estimator(streamkf.load(config, settings)).run(times, columns or {})


def outputs(times, **tables):
    return run({"states": {"x": {"std": 1}}} | tables, times).outputs


def test_floor_modulo_and_logic_are_pythons():
    t = np.arange(-3, 3, 0.25)
    texts = ["floor(t)", "t % 1.5", "t % -2", "t > 0 and not t > 1 or t < -2"]
    found = outputs(t, outputs={f"o{i}": text for i, text in enumerate(texts)})
    expected = [np.floor(t), t % 1.5, t % -2, (t > 0) & (t <= 1) | (t < -2)]
    assert np.array(list(found.values())) == pytest.approx(np.array(expected))


def test_a_config_that_has_the_new_names_keeps_their_meaning():
    parameters = {"t": 2, "floor": 3, "and": 5, "not": 7, "during": 11, "regime": 13}
    found = outputs([10], parameters=parameters, outputs={"o": " * ".join(parameters)})
    assert found["o"] == [30_030]
    thermometer = walk() | {"measurements": {"t": {"equals": "x", "std": 1e-6}}}
    config = streamkf.load(thermometer, {"states.x.initial": "t"})
    assert run(config, [100], {"t": [21]}).state["x"] == pytest.approx([21])


@pytest.mark.parametrize("order", [1, -1])
def test_a_table_interpolates_as_numpy_does(order):
    x, y, t = [0, 0.1, 0.5, 0.9, 1], [3, 3.5, 3.7, 4, 4.2], np.linspace(-0.5, 1.5, 41)
    found = outputs(t, tables={"ocv": {"x": x[::order], "y": y[::order]}}, outputs={"o": "ocv(t)"})
    assert found["o"] == pytest.approx(np.interp(t, x, y))


def test_a_battery_that_starts_on_its_bound_finds_its_charge():
    config = {
        "tables": {"ocv": {"x": [0, 0.1, 0.9, 1], "y": [3, 3.5, 4, 4.2]}},
        "states": {"charge": {"initial": 1, "std": 0.5, "noise": 0.05, "bounds": [0, 1]}},
        "measurements": {"volts": {"equals": "ocv(charge)", "std": 0.01}},
    }
    assert run(config, range(20), {"volts": 3.75})[-1].state["charge"] == pytest.approx(
        0.5, abs=1e-3
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"f": {"x": [0, 1], "y": [1]}}, "as many x as y"),
        ({"f": {"x": [0, 2, 1], "y": [1, 2, 3]}}, "only rise, or only fall"),
        ({"sin": {"x": [0, 1], "y": [1, 2]}}, "already used for a function"),
    ],
)
def test_a_bad_table_is_named(table, words):
    with pytest.raises(streamkf.ConfigError, match=words):
        streamkf.load(walk() | {"tables": table})


def test_an_update_over_a_bound_is_the_likeliest_state_within_it():
    P, z = np.array([[1, 0.8], [0.8, 2]]), -3.0
    config = {
        "states": {"a": {"initial": 0.5, "bounds": [0, float("inf")]}, "b": {}},
        "matrices": {"P0": P.tolist()},
        "measurements": {"z": {"equals": "a + b", "std": 0.5}},
    }
    W = np.linalg.inv(np.linalg.cholesky(P))
    rows, targets = np.vstack([W, [2, 2]]), np.append(W @ [0.5, 0], 2 * z)
    best = lsq_linear(rows, targets, bounds=([0, -np.inf], np.inf), method="bvls").x
    assert run(config, [0], {"z": z}).states[0] == pytest.approx(best)


TANK = {
    "states": {"level": {"initial": 1, "std": 0.1, "noise": 0.05, "bounds": [0, 2]}},
    "derivatives": {"level": -0.5},
    "measurements": {"gauge": {"equals": "level", "std": 0.1}},
    "simulation": {"period": 0.1},
}


@each_kind
def test_a_tank_runs_empty_and_no_further(kind):
    t = np.arange(100) / 10
    gauge = np.maximum(1 - t / 2, 0) + np.random.default_rng(0).normal(0, 0.1, 100)
    track = run(TANK, t, {"gauge": gauge}, kind=kind)
    assert track.state["level"].min() >= 0
    assert track.state["level"][30:].max() < 0.05


def test_a_simulated_tank_keeps_its_bounds():
    assert Simulator(streamkf.load(TANK)).draw(60, 5).states.min() == 0


FORCED = {
    "states": {"x": {"initial": "sin(t)", "std": 1e-6}, "y": {"std": 1e-6}},
    "derivatives": {"x": "cos(t)", "y": "t * exp(-y)"},
}


@each_kind
def test_the_time_runs_on_within_a_step(kind):
    t = np.array([3, 3.1, 4, 11.5])
    track = run(FORCED, t, kind=kind)
    assert track.state["x"] == pytest.approx(np.sin(t), abs=1e-5)
    assert track.state["y"] == pytest.approx(np.log(1 + (t**2 - 9) / 2), abs=1e-5)


@each_kind
def test_each_period_of_a_gap_has_its_own_time(kind):
    config = {"states": {"x": {"std": 1e-9}}, "next": {"x": "x + t + 0 * x**2 + 1e-20 * sin(x)"}}
    assert run(config, [0, 1, 10], kind=kind, period=1).state["x"] == pytest.approx(
        [0, 1, 55], abs=1e-6
    )


@pytest.mark.parametrize("options", [{}, {"period": 0.25}])
def test_a_simulation_has_the_time_too(options):
    config = streamkf.load(FORCED | {"simulation": {"period": 1}, "filter": options})
    drawn = Simulator(config).draw(10)
    assert drawn.states[0, :, 0] == pytest.approx(np.sin(drawn.times), abs=1e-5)


def test_the_time_in_an_output_leaves_the_steady_path_open():
    track = run(walk() | {"outputs": {"now": "t"}}, range(200), {"y": 0})
    assert (track.modes[-1], track.outputs["now"][-1]) == ("steady", 199)
