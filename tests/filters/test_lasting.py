"""One reading of an input has one error, however many rows of other channels it acts over."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import streamkf
from tests.analysis.test_export import assert_matches_python
from tests.filters.test_smoother import smoothed
from tests.models import assert_same_belief, cart, samples_of, stepped

pytestmark = pytest.mark.usefixtures("interpreted")

KINDS = {"ekf": 1e-6, "ukf": 1e-6, "enkf": 0.1, "particle": 0.1}


def odometer(rate, readings, derivative="u", options=(), **speed):
    """Integrate a speed that is read each second, beside a thermometer at another rate."""
    config = {
        "states": {"x": {"std": 0}, "temp": {"std": 1}},
        "inputs": {"u": {"std": 1} | speed},
        "derivatives": {"x": derivative},
        "measurements": {"thermo": {"equals": "temp", "std": 1}},
        "filter": dict(options),
    }
    u = np.full(rate * (len(readings) - 1) + 1, np.nan)
    u[::rate] = readings
    last = streamkf.Estimator(config).run(np.arange(len(u)) / rate, {"u": u, "thermo": 0})[-1]
    return last.state["x"], last.std["x"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rate", [1, 10, 100])
@pytest.mark.parametrize("derivative", ["u", "u + 1e-12 * sin(x)"])
def test_another_sensors_rate_changes_nothing(kind, rate, derivative):
    x, std = odometer(rate, range(11), derivative, {"kind": kind})
    assert abs(x - 55) < 2 * KINDS[kind] * std and std == pytest.approx(10**0.5, KINDS[kind])


def test_a_command_holds_until_it_is_replaced():
    assert odometer(10, range(11), std=0) == pytest.approx((46, 0))


def test_a_std_with_dt_is_white_noise():
    assert odometer(10, range(11), std="1 / sqrt(dt)") == pytest.approx((55, 10**0.5))


def test_a_reading_brings_its_own_std():
    assert odometer(10, [0, 3, 0, 4], std="u") == pytest.approx((7, 5))


def test_a_default_is_no_reading():
    assert odometer(10, [np.nan] * 11, default=2) == pytest.approx((20, 1))
    assert odometer(10, [0] * 11, default=0) == pytest.approx((0, 10**0.5))


def test_a_reading_that_has_timed_out_is_not_corrected():
    # 1 acts for 0.5 s, the default for 14 rows, and 7 for the last row.
    result = odometer(10, [1, np.nan, 7], default=0, timeout=0.55)
    assert result == pytest.approx((0.5 + 0.7, (0.5**2 + 15 * 0.1**2) ** 0.5))


def test_a_heading_that_wraps_has_changed_little():
    headings = np.radians([88, 92 - 360])
    assert odometer(10, headings, "cos(u)")[0] == pytest.approx(np.cos(headings[1]), abs=1e-4)


def problem(stiffness):
    """A spring's rows, and each state and innovation as a linear function of all the errors."""
    random = np.random.default_rng(0)
    times = np.cumsum(random.choice([0, 0.05, 0.1, 0.6], 41))
    a, z = random.normal(0, 2, 41), random.normal(0, 0.1, 41)
    a[1:-1][random.random(39) < 0.7] = z[random.random(41) < 0.4] = np.nan
    config = cart() | {"derivatives": {"x": "v", "v": f"a - {stiffness} * x"}}
    config["states"]["v"]["noise"], config["inputs"]["a"]["std"] = 0, 2
    # The errors, of unit variance: the start's two, then each row's a, then each row's z.
    mean, errors = np.zeros(2), np.hstack([5 * np.eye(2), np.zeros((2, 82))])
    A, truths = np.array([[0, 1, 0], [-stiffness, 0, 1], [0, 0, 0]]), []
    for i, dt in enumerate(np.diff(times, prepend=times[0])):
        F, G = np.hsplit(expm(A * dt)[:2], [2])
        reading = i + np.isfinite(a[i:]).argmax()
        mean, errors = F @ mean + G[:, 0] * a[reading], F @ errors
        errors[:, 2 + reading] += 2 * G[:, 0]
        truths.append((mean, errors))
    return config, times, {"a": a, "position": z}, truths


def corrected(truths, z, is_smooth):
    """Condition the truths on the readings: on all at once, or on each as it comes."""
    means, errors = (np.concatenate(part) for part in zip(*truths, strict=True))
    for i in np.flatnonzero(np.isfinite(z)):
        miss = errors[2 * i] + 0.1 * np.eye(84)[43 + i]
        gain = errors @ miss / (miss @ miss)
        if not is_smooth:  # only the present state is corrected, and the motion carries that on
            later = np.concatenate(
                [e[:, :2] @ np.linalg.inv(truths[i][1][:, :2]) for _, e in truths]
            )
            gain = later @ gain[2 * i : 2 * i + 2] * (np.arange(82) >= 2 * i)
        means, errors = means + gain * (z[i] - means[2 * i]), errors - np.outer(gain, miss)
    errors = errors.reshape(41, 2, -1)
    return means.reshape(41, 2), errors @ errors.mT


def curved(config):
    return streamkf.load(config, {"derivatives.x": "v + 1e-12 * sin(x)"})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stiffness", [0, 9])
@pytest.mark.parametrize("form", [streamkf.load, curved])
def test_matches_the_errors_followed_one_by_one(kind, stiffness, form):
    config, times, columns, truths = problem(stiffness)
    config["filter"] = {"kind": kind, "members": 10_000}
    config["measurements"]["position"]["equals"] += " + 1e-12 * sin(x)" * (form is curved)
    track = streamkf.Estimator(form(config)).run(times, columns)
    means, covariances = corrected(truths, columns["position"], is_smooth=False)
    read, tolerance = np.isfinite(columns["a"]), 2 * KINDS[kind]
    std = np.sqrt(covariances.diagonal(0, 1, 2))
    assert (abs(track.states - means) <= 3 * tolerance * std)[read].all()
    assert (abs(track.covariances - covariances) <= tolerance * std[..., None] * std[:, None]).all()


@pytest.mark.parametrize("stiffness", [0, 9])
@pytest.mark.parametrize("form", [streamkf.load, curved])
@pytest.mark.parametrize("options", [{}, {"outliers": "reject", "gate": 1 - 1e-15}])
def test_the_smoother_matches_all_readings_at_once(stiffness, form, options):
    config, times, columns, truths = problem(stiffness)
    track = smoothed(form(config | {"filter": options}), times, columns)
    assert_same_belief(track, *corrected(truths, columns["position"], is_smooth=True), 1e-5)


def test_a_large_model_does_the_same():
    config, times, columns, truths = problem(9)
    config["states"] |= {f"idle{i}": {"std": 1} for i in range(24)}
    last = streamkf.Estimator(config).run(times, columns)[-1]
    means, covariances = corrected(truths, columns["position"], is_smooth=False)
    assert [last.state["x"], last.state["v"]] == pytest.approx(means[-1])
    np.testing.assert_allclose(last.covariance, block_diag(covariances[-1], np.eye(24)), atol=1e-9)


@pytest.mark.parametrize("kind", ["kf", "enkf"])
def test_a_late_reading_is_put_in_its_place(kind):
    config, _, columns, _ = problem(9)
    config["filter"] = {"kind": kind, "late": 1}
    samples = samples_of(np.arange(41) / 10, columns)
    shuffled = [samples[0], *(samples[i + j] for i in range(1, 41, 4) for j in (2, 0, 1, 3))]
    late, prompt = (stepped(config, rows)[-1] for rows in (shuffled, samples))
    assert late.state == prompt.state and (late.covariance == prompt.covariance).all()


def test_the_steady_path_is_left_while_a_reading_is_held():
    times, random = np.arange(1500) / 10, np.random.default_rng(0)
    columns = {"a": random.normal(size=1500), "position": random.normal(size=1500)}
    columns["a"][500:1000][np.arange(500) % 5 > 0] = np.nan
    fast, full = (streamkf.Estimator(cart(steady=s)).run(times, columns) for s in (True, False))
    assert fast.modes[499] == fast.modes[-1] == "steady" and "steady" not in fast.modes[501:1000]
    assert_same_belief(fast, full.states, full.covariances, 1e-5)


@pytest.mark.parametrize("form", [streamkf.load, curved])
def test_the_exported_c(form, tmp_path):
    config, times, columns, truths = problem(9)
    samples = np.column_stack([times, *columns.values(), np.full(41, np.nan)])
    rows = assert_matches_python(form(config), samples, tmp_path)
    means, covariances = corrected(truths, columns["position"], is_smooth=False)
    assert rows[-1, 1:3] == pytest.approx(means[-1], 1e-5)
    assert rows[-1, 5:9] == pytest.approx(covariances[-1].ravel(), 1e-5)
