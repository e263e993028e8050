import tomllib

import numpy as np
import pytest
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

from streamkf import Estimator, InputError, load
from streamkf.analysis.simulate import Simulator
from streamkf.analysis.tuning.fit import fit
from streamkf.analysis.tuning.knobs import choose_knobs
from streamkf.analysis.tuning.likelihood import Likelihood
from streamkf.analysis.tuning.rewrite import rewritten

Q, R = "states.x.noise", "measurements.y.std"


def log_of(config, steps, seed=0):
    simulated = Simulator(config, seed).draw(steps)
    columns = np.column_stack([simulated.inputs, simulated.measured[0]])
    return simulated.times, dict(zip(config.signals, columns.T, strict=True))


def walk(noise, std, **tables):
    states = {"x": {"initial": 1000, "std": 1e4, "noise": noise}}
    return load({"states": states, "measurements": {"y": {"equals": "x", "std": std}}, **tables})


def assert_recovers(result, truth):
    for key, value in truth.items():
        assert abs(result.fitted[key] - value) < 3 * result.standard_errors[key], key


@pytest.fixture(scope="module")
def flow():
    data = nile.load().data
    return data["year"].to_numpy(), {"y": data["volume"].to_numpy()}


@pytest.fixture(scope="module")
def scalar_log():
    return log_of(load("scalar"), 2000)


@pytest.mark.parametrize(
    "off", [(10, 10), (0.1, 10), (10, 0.1), (0.1, 0.1), (1e-8, 1e6), (1e6, 1e-8)]
)
def test_the_nile_has_durbin_and_koopmans_variances(flow, off):
    result = fit(walk(38.3 * off[0], 122.9 * off[1]), *flow)
    assert result.fitted[Q] ** 2 == pytest.approx(1469.1, rel=0.01)
    assert result.fitted[R] ** 2 == pytest.approx(15099, rel=0.01)
    assert not result.undetermined
    assert not result.warnings


def test_likelihood_and_standard_errors_are_statsmodels(flow):
    result = fit(walk(10, 10), *flow)
    peer = UnobservedComponents(flow[1]["y"], "llevel", loglikelihood_burn=0)
    peer.initialize_known(np.array([1000.0]), np.array([[1e8]]))
    stds = np.array([result.fitted[R], result.fitted[Q]])
    at_ours = peer.smooth(stds**2, cov_type="approx")
    assert result.log_likelihood == pytest.approx(at_ours.llf, abs=1e-4)
    errors = [result.standard_errors[key] for key in (R, Q)]
    np.testing.assert_allclose(errors, at_ours.bse / (2 * stds), rtol=0.02)


def test_a_long_scalar_run_gives_back_its_numbers():
    guess = load("scalar", {"parameters.a": 0.1, Q: 5, R: 0.05})
    result = fit(guess, *log_of(load("scalar"), 20_000), ["a", "noise"])
    assert_recovers(result, {"parameters.a": 0.9, Q: 0.2**0.5, R: 0.4**0.5})
    assert result.standard_errors["parameters.a"] < 0.005
    assert result.before.nis < 0.1
    assert result.after.nis == pytest.approx(1, abs=0.001)


def test_only_what_is_named_moves(scalar_log):
    result = fit(load("scalar", {"parameters.a": -30}), *scalar_log, ["parameters.a"])
    assert list(result.settings) == ["parameters.a"]
    assert_recovers(result, {"parameters.a": 0.9})


def test_a_parameter_is_followed_through_other_parameters_and_defaults():
    settings = {"parameters": {"k": 2, "half": "k / 2"}, "inputs.gamma.default": "half / 100"}
    truth = load("mobile", settings)
    times, values = log_of(truth, 500)
    values["gamma"][:400] = np.nan
    result = fit(load(truth, {"parameters.k": 50}), times, values, ["k"])
    assert_recovers(result, {"parameters.k": 2})
    track = Estimator(load(truth, result.settings)).run(times, values)
    assert result.log_likelihood == pytest.approx(track.log_likelihood)


@pytest.mark.parametrize("force", ["(u - x) / tau", "(u - sin(x)) / tau"])
def test_a_continuous_models_likelihood_is_the_filters_own(interpreted, force):
    """The first is stepped exactly, and the second by sub-steps."""
    tables = {
        "parameters": {"tau": 2},
        "states": {"x": {"std": 0.3, "noise": 0.2}, "bias": {"std": 0.1}},
        "inputs": {"u": {}},
        "derivatives": {"x": force},
        "measurements": {"y": {"equals": "x + bias", "std": 0.1}},
        "simulation": {"period": 0.5, "inputs": {"u": "0.5 * sin(t)"}},
    }
    config = load(tables)
    times, values = log_of(config, 60)
    times[30:] += 7
    likelihood = Likelihood(config, choose_knobs(config, ["tau", "noise"]), times, values)
    for z in (likelihood.start, likelihood.start / 2, likelihood.start):
        track = Estimator(load(config, likelihood.fitted(z))).run(times, values)
        assert -likelihood(z).cost == pytest.approx(track.log_likelihood, abs=1e-4)


def test_a_number_that_runs_off_is_fetched_back():
    force = "omega - dt * (9.81 / L * sin(theta) + 0.2 * omega)"
    truth = load("pendulum-euler", {"next.omega": force, "parameters.L": 1})
    result = fit(load(truth, {"parameters.L": 12}), *log_of(truth, 600), ["L", "noise"])
    assert_recovers(result, {"parameters.L": 1})


def test_a_full_covariance_keeps_its_correlation_unless_that_is_fitted():
    tables = {"measurements": {"a": {"equals": "x"}, "b": {"equals": "x"}}}
    truth = walk(0.1, 1, matrices={"R": [[1, 1.2], [1.2, 4]]}, **tables)
    guess, log = load(truth, {"matrices.R": [[100, 1], [1, 1]]}), log_of(truth, 1000)
    kept = fit(guess, *log).settings
    scale = (kept["matrices.R.0.0"] * kept["matrices.R.1.1"]) ** 0.5
    assert kept["matrices.R.0.1"] == kept["matrices.R.1.0"] == pytest.approx(0.1 * scale)
    result = fit(guess, *log, ["noise", "matrices.R.1.0"])
    assert_recovers(result, {"matrices.R.0.0": 1, "matrices.R.0.1": 1.2, "matrices.R.1.1": 4})


def test_rejecting_readings_does_not_pay(scalar_log):
    times, y = scalar_log[0], scalar_log[1]["y"].copy()
    y[50::50] += 40
    guess = load("scalar", {Q: 1e-4, R: 1e-4, "filter.outliers": "reject"})
    result = fit(guess, times, {"y": y})
    assert_recovers(result, {Q: 0.2**0.5, R: 0.4**0.5})
    assert 39 <= result.after.outliers <= 46
    assert "39 wild readings of y" in " ".join(fit(load("scalar"), times, {"y": y}).warnings)


def test_a_restart_is_lived_with_and_reported(scalar_log):
    times = scalar_log[0] + 1000 * (scalar_log[0] >= 500)
    result = fit(load("scalar", {"filter.max_gap": 10}), times, scalar_log[1])
    assert_recovers(result, {Q: 0.2**0.5, R: 0.4**0.5})
    assert result.after.restarts == 1
    assert "restarts" in result.warnings[0]


def test_what_the_data_cannot_determine(scalar_log):
    settings = {
        "parameters.b": 2,
        "next.x": "a * b * x",
        "measurements.absent": {"equals": "x", "std": 3, "optional": True},
    }
    result = fit(load("scalar", settings), *scalar_log, ["a", "b", "noise"])
    assert "together with parameters.b" in result.undetermined["parameters.a"]
    assert "no effect" in result.undetermined["measurements.absent.std"]
    assert result.fitted["measurements.absent.std"] == 3
    assert result.fitted["parameters.a"] * result.fitted["parameters.b"] == pytest.approx(0.9, 0.04)
    assert set(result.standard_errors) == {Q, R}


def test_a_level_at_zero_gets_a_ceiling():
    y = 5 + (-1.0) ** np.arange(200)
    result = fit(walk(1, 1), np.arange(200.0), {"y": y})
    assert "cannot be told from zero" in result.undetermined[Q]
    assert 0 < result.fitted[Q] < 1e-3
    assert result.fitted[R] == pytest.approx(y.std(ddof=1), rel=1e-3)
    assert "correlated with the next (-" in result.warnings[0]


def test_a_start_far_from_the_data_is_pointed_out(flow):
    result = fit(load(walk(10, 10), {"states.x.initial": 0, "states.x.std": 1}), *flow)
    assert "far from the filter's start" in result.warnings[0]


def test_the_default_is_every_non_zero_numeric_noise_level():
    config = {
        "parameters": {"q": 2, "gain": 3, "unused": 4},
        "states": {"x": {"std": 1, "noise": "q * gain"}, "v": {"std": 1, "noise": 0}},
        "inputs": {"u": {"std": 0.1}},
        "derivatives": {"x": "gain * v + u"},
        "measurements": {"y": {"equals": "x", "std": "sqrt(0.4)"}},
    }
    assert [knob.key for knob in choose_knobs(load(config))] == ["parameters.q", "inputs.u.std", R]


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("states.x.nosie", "Did you mean 'states.x.noise'"),
        ("next.x", "this is the expression"),
        ("filter.gate", "not a number in the model"),
    ],
)
def test_a_key_that_cannot_be_fitted(key, message):
    with pytest.raises(InputError, match=message):
        choose_knobs(load("scalar"), [key])


def test_a_log_that_cannot_be_fitted():
    with pytest.raises(InputError, match="too few"):
        fit(load("scalar"), np.arange(2.0), {"y": np.ones(2)})
    with pytest.raises(InputError, match="the input thrust had no value"):
        fit(load("liftoff-laser"), np.arange(9.0), {"laser": np.ones(9)})


def test_the_text_keeps_its_comments_and_finds_its_sources(tmp_path):
    (tmp_path / "log.csv").touch()
    (tmp_path / "other").mkdir()
    (tmp_path / "a.toml").write_text(
        'sources = [{ uri = "log.csv" }, "camera:0"]  # mine\n'
        "[states.x]\nstd = 1\nnoise = 2  # a guess\n"
        '[measurements]\ny = { equals = "x" }\n[matrices]\nR = 4\n'
    )
    settings = {Q: 0.25, "matrices.R.0.0": 9.0}
    text = rewritten(load(tmp_path / "a.toml"), settings, tmp_path / "other")
    assert "noise = 0.25  # a guess\n" in text
    assert 'sources = [{ uri = "../log.csv" }, "camera:0"]  # mine\n' in text
    assert tomllib.loads(text)["matrices"] == {"R": [[9]]}


def test_a_real_pendulum_stays_honest_on_the_half_it_was_not_tuned_on(real_data):
    first, second = np.array_split(np.loadtxt(real_data / "lab-pendulum" / "lab1_data.txt"), 2)
    result = fit(load("pendulum"), first[:, 0], {"angle": first[:, 1]})
    track = Estimator(load("pendulum", result.settings)).run(second[:, 0], {"angle": second[:, 1]})
    assert 0.5 < np.nanmean(track.nis) < 2
