"""The tools, on regimes that follow a Markov chain."""

import numpy as np
import pytest
from scipy.linalg import expm

from streamkf import Estimator, load
from streamkf.analysis.simulate import Simulator
from streamkf.analysis.study import run_study
from streamkf.analysis.tuning.fit import fit
from streamkf.analysis.tuning.knobs import choose_knobs
from streamkf.analysis.tuning.likelihood import Likelihood

pytestmark = pytest.mark.usefixtures("interpreted")

LEVEL = {
    "parameters": {"shake": 0.1},
    "states": {"x": {"std": 1, "noise": "shake"}},
    "measurements": {"y": {"equals": "x", "std": 0.3}},
    "regimes": {"calm": {"dwell": 30}, "wild": {"dwell": 8, "parameters": {"shake": 3}}},
    "filter": {"kind": "imm"},
    "simulation": {"period": 1},
}


@pytest.mark.parametrize("noise", ["gaussian", "uniform"])
def test_the_truth_follows_the_chain(noise):
    third = {"regimes.spent": {"dwell": 2, "after": "wild", "when": "x > 0"}}
    regimes = Simulator(load(LEVEL, third), noise=noise).draw(200, 200).regimes[..., 0].astype(int)
    counts = np.zeros((3, 3))
    np.add.at(counts, (regimes[:, :-1], regimes[:, 1:]), 1)
    rates = np.array([[-1 / 30, 1 / 30, 0], [1 / 16, -1 / 8, 1 / 16], [1 / 4, 1 / 4, -1 / 2]])
    expected = expm(rates) * counts.sum(axis=1, keepdims=True)
    assert not regimes[:, 0].any()
    assert (abs(counts - expected) < 4 * np.sqrt(expected)).all()


def test_a_study_finds_it_honest_and_better_than_one_filter():
    truth = load(LEVEL)
    study = run_study(truth, 200, 100)
    assert study.verdict.word == "honest"
    assert study.nees.mean == pytest.approx(1, abs=0.05)
    for shake in (0.1, 1.4, 3):
        alike = load(truth, {"parameters.shake": shake, "regimes.wild.parameters.shake": shake})
        single = run_study(truth, 200, 100, believed=alike)
        assert study.sensor_rmse["y"][1] < 0.85 * single.sensor_rmse["y"][1]


def test_a_rare_and_sudden_change_leaves_the_innovations_white_with_none_wild():
    config = load(LEVEL, {"regimes.calm.dwell": 300, "regimes.wild.parameters.shake": 30})
    drawn = Simulator(config).draw(3000)
    track = Estimator(config).run(drawn.times, {"y": drawn.measured[0, :, 0]})
    scaled = track.innovation["y"] / track.innovation_std["y"]
    assert np.count_nonzero(np.diff(drawn.regimes[0, :, 0])) > 10
    assert abs(scaled).max() < 4.5
    assert np.mean(scaled**2) == pytest.approx(1, abs=0.1)
    assert abs(np.mean(scaled[1:] * scaled[:-1])) < 0.06


@pytest.fixture(scope="module")
def log():
    drawn = Simulator(load(LEVEL), 1).draw(1200)
    return drawn.times, {"y": drawn.measured[0, :, 0]}


def test_tune_finds_dwells_and_noise(log):
    truth = {"regimes.calm.dwell": 30, "regimes.wild.dwell": 8, "regimes.wild.parameters.shake": 3}
    result = fit(load(LEVEL, dict.fromkeys(truth, 2)), *log, truth)
    for key, value in truth.items():
        assert abs(result.fitted[key] - value) < 3 * result.standard_errors[key] < value, key
    assert "too long" in result.warnings[0]


def test_a_dwell_may_be_fitted_through_a_parameter(log):
    config = load(LEVEL, {"parameters.spell": 4, "regimes.wild.dwell": "2 * spell"})
    likelihood = Likelihood(config, choose_knobs(config, ["spell"]), *log)
    z = likelihood.start + 3
    expected = Estimator(load(config, likelihood.fitted(z))).run(*log).log_likelihood
    assert -likelihood(z).cost == pytest.approx(expected, rel=1e-9)
