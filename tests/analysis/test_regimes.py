"""The tools, on a model with regimes."""

import numpy as np
import pytest

from streamkf import Estimator, load
from streamkf.analysis.simulate import Simulator
from streamkf.analysis.study import run_study
from streamkf.analysis.tuning.fit import fit
from streamkf.analysis.tuning.knobs import choose_knobs
from streamkf.analysis.tuning.likelihood import Likelihood
from tests.models import switched

pytestmark = pytest.mark.usefixtures("interpreted")


def test_a_simulated_ball_bounces_as_the_closed_form_says():
    config = {
        "states": {"z": {"initial": 5, "std": 0}, "v": {"std": 0}},
        "derivatives": {"z": "v", "v": -10},
        "regimes": {
            "falling": {"when": "v < 0"},
            "rising": {"when": "z <= 0 and v < 0", "restart": {"v": "-v / 2", "z": 0}},
        },
        "simulation": {"period": 0.001},
    }
    drawn = Simulator(load(config)).draw(2400)
    z, regimes = drawn.states[0, :, 0], drawn.regimes[0, :, 0]
    assert [z[1000:].max(), z[2010:].max()] == pytest.approx([5 / 4, 5 / 16], rel=0.01)
    assert np.flatnonzero(np.diff(regimes)) == pytest.approx([1000, 1500, 2000, 2250], abs=4)


def test_a_study_finds_the_filter_honest_only_with_its_regimes():
    truth = load(switched())
    assert run_study(truth, 200, 240).nees.mean == pytest.approx(1, abs=0.07)
    blind = load(truth, {"regimes.rough.when": "lever > 2"})
    assert run_study(truth, 50, 240, believed=blind).verdict.word != "honest"


@pytest.fixture(scope="module")
def log():
    drawn = Simulator(load(switched()), 1).draw(2000)
    return drawn.times, {"lever": drawn.inputs[:, 0], "position": drawn.measured[0, :, 0]}


def test_tune_finds_each_regimes_noise(log):
    truth = {
        "parameters.shake": 0.1,
        "parameters.scatter": 0.2,
        "regimes.rough.parameters.shake": 3,
    }
    result = fit(load(switched(), dict.fromkeys(truth, 0.7)), *log)
    assert result.fitted.keys() == truth.keys()
    for key, value in truth.items():
        assert abs(result.fitted[key] - value) < 3 * result.standard_errors[key] < value, key


@pytest.mark.parametrize(
    "key", ["parameters.drag", "regimes.rough.parameters.drag", "regimes.rough.widen.x"]
)
def test_a_trials_likelihood_is_that_of_the_config_with_its_numbers(log, key):
    config = load(switched(), {"parameters.twice": "2 * drag", "derivatives.v": "-twice * v"})
    likelihood = Likelihood(config, choose_knobs(config, [key]), *log)
    z = likelihood.start + 0.3
    expected = Estimator(load(config, likelihood.fitted(z))).run(*log).log_likelihood
    assert -likelihood(z).cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("beliefs", [{"measurements.altitude.std": 30}, {"outputs.now": "t"}])
def test_a_study_s_filter_may_derive_other_inputs_than_its_truth(beliefs):
    study = run_study(truth := load("flight"), 20, 20, believed=load(truth, beliefs))
    assert (study.variance[0, 0] > 500) == ("outputs.now" not in beliefs)
