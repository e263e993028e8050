"""A cart at 10 m/s crosses a braking patch that lasts 10 ms. Energy gives its speed after it."""

import math

import numpy as np
import pytest

import streamkf
from streamkf.analysis.simulate import Simulator
from tests.analysis.test_export import assert_matches_python

pytestmark = pytest.mark.usefixtures("interpreted")

SPEED = math.sqrt(100 - 5 * math.sqrt(math.pi))


def patch(**options):
    return {
        "states": {"x": {"std": 1e-4}, "v": {"initial": 10, "std": 1e-4}},
        "derivatives": {"x": "v", "v": "-50 * exp(-((x - 3.3) / 0.05)**2)"},
        "measurements": {"z": {"equals": "x", "std": 1}},
        "filter": {"max_step": 0.005} | options,
    }


@pytest.mark.parametrize("kind", ["ekf", "ukf", "enkf", "particle"])
@pytest.mark.parametrize("rate", [1, 2, 5, 10, 100])
def test_the_patch_is_felt_at_any_rate(kind, rate):
    track = streamkf.Estimator(patch(kind=kind)).run(np.linspace(0, 1, rate + 1), {})
    assert track.state["v"][-1] == pytest.approx(SPEED, abs=1e-5)


def test_the_simulation_feels_it():
    config = streamkf.load(patch() | {"simulation": {"period": 10}})
    assert Simulator(config).draw(2).states[0, -1, 1] == pytest.approx(SPEED, abs=1e-3)
    with pytest.raises(streamkf.ConfigError, match=r"filter\.max_step: expected at least 0\.0001"):
        Simulator(streamkf.load(config, {"filter.max_step": 1e-9}))


def test_the_exported_c_feels_it(tmp_path):
    rows = assert_matches_python(patch(), np.array([[0, np.nan], [1, np.nan]]), tmp_path)
    assert rows[-1, 2] == pytest.approx(SPEED, abs=1e-5)


@pytest.mark.parametrize("kind", ["ekf", "enkf"])
def test_a_gap_that_needs_too_many_restarts(kind, caplog):
    track = streamkf.Estimator(patch(kind=kind)).run([0, 1000], {})
    assert track[-1].resets == 1 and "times filter.max_step" in caplog.text
