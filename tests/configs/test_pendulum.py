"""The `pendulum` preset, against SciPy's integrator and two real logs."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from streamkf import Estimator
from tests.support import read_estimates
from tests.trust.logs import Log, filtered

G = 9.80665


def swing(length, degrees, times):
    """Return the angle of a pendulum that is held until time 0, and then let go."""

    def slope(_, y):
        return y[1], -G / length * np.sin(y[0]) - 0.03 * y[1]

    start = np.radians(degrees), 0
    motion = solve_ivp(slope, (0, times.max()), start, dense_output=True, rtol=1e-7, atol=1e-9)
    return motion.sol(np.maximum(times, 0))[0]


def estimate(times, angles):
    noise = np.random.default_rng(0).normal(0, np.radians(0.1), len(times))
    return Estimator("pendulum").run(times, {"angle": angles + noise})


def assert_learned(track, length):
    error = abs(track.outputs["length"][-1] - length)
    assert error < 0.01 * length
    assert error < 3 * track.output_std["length"][-1] < 0.1 * length


@pytest.mark.parametrize("rate", [20, 240])
@pytest.mark.parametrize("degrees", [5, 80])
@pytest.mark.parametrize("length", [0.05, 0.7, 10])
def test_it_learns_any_length_with_no_hint(length, degrees, rate):
    period = 2 * np.pi * np.sqrt(length / G)
    times = np.arange(0.3 * period, max(8, 5 * period), 1 / rate)
    truth = swing(length, degrees, times)
    track = estimate(times, truth + 0.04)
    assert_learned(track, length)
    assert track.outputs["period"][-1] == pytest.approx(period, rel=0.005)
    assert track.state["offset"][-1] == pytest.approx(0.04, abs=0.005)
    assert abs(track.state["theta"] - truth)[-rate:].max() < np.radians(0.5)


@pytest.mark.parametrize("length", [0.2, 1, 4])
def test_a_bob_that_is_pulled_aside_and_held_before_it_swings(length):
    times = np.arange(-5, 20, 1 / 30)
    pulled = np.interp(times, [-4, -2], [0, 1])
    assert_learned(estimate(times, pulled * swing(length, 30, times)), length)


@pytest.mark.parametrize("length", [0.2, 1, 4])
def test_a_bob_that_is_caught_and_let_go_again(length):
    times = np.arange(0, 40, 1 / 30)
    first, second = swing(length, 20, times), swing(length, 35, times - 14)
    caught = np.interp(times, [10, 12], [first[300], second[0]])
    assert_learned(
        estimate(times, np.where(times < 10, first, np.where(times < 12, caught, second))), length
    )


def test_glitches_and_gaps_do_not_throw_it():
    times = np.arange(0, 20, 1 / 30)
    truth = swing(0.8, 30, times)
    angles = truth.copy()
    angles[100::37] += 0.5
    angles[300:360] = np.nan
    track = estimate(times, angles)
    assert_learned(track, 0.8)
    assert abs(track.state["theta"] - truth)[200:].max() < np.radians(1)


def test_a_trackers_log_in_degrees(cli):
    times = np.arange(0, 10, 1 / 30)
    angles = swing(0.5, 25, times)
    rows = np.column_stack([times, np.sin(angles), np.cos(angles), np.degrees(angles)])
    np.savetxt(
        cli.folder / "log.csv", rows, delimiter=",", header="Time(s),X,Y,Angle(deg)", comments=""
    )
    cli("filter", "pendulum", "log.csv", "--out", "out.csv")
    assert read_estimates(cli.folder / "out.csv")["length"][-1] == pytest.approx(0.5, rel=0.005)


@pytest.mark.parametrize(("name", "trial"), [("lab1_data", 0.11), ("trial1_rawdata", 0.40)])
def test_real_logs(real_data, name, trial):
    times, angles = np.loadtxt(real_data / "lab-pendulum" / f"{name}.txt", usecols=(0, 1)).T
    track = Estimator("pendulum").run(times, {"angle": angles})
    assert track.outputs["length"][-1] == pytest.approx(0.65, rel=0.04)
    errors = np.degrees(track.innovation["angle"][len(times) // 2 :])
    assert np.sqrt(np.mean(errors**2)) < 1.5 * trial


def test_a_release_and_a_catch_are_dated():
    times = np.arange(-2, 12, 1 / 30)
    track = estimate(times, swing(1, 30, np.minimum(times, 7.3)))
    assert [event["name"] for event in track.events] == ["release", "catch"]
    assert [event["timestamp"] for event in track.events] == pytest.approx([0, 7.3], abs=0.15)
    assert_learned(track, 1)


def test_the_trackers_period_ends_a_swing_that_disagrees_with_it():
    times = np.arange(0, 10, 1 / 30)
    for timed, regimes in ((2.0, 2), (1.5, 4)):
        readings = {
            "angle": swing(1, 20, times),
            "period": np.where(times == times[150], timed, np.nan),
        }
        assert len(set(Estimator("pendulum").run(times, readings).regimes)) == regimes


def test_too_short_a_swing_is_not_called_good(tmp_path):
    times = np.arange(0, 1.5, 1 / 30)
    log = Log(times, {"angle": ("rad", swing(1, 20, times))}, {}, [])
    _, status = filtered("pendulum", log.write(tmp_path / "log.csv"))
    assert (status["verdict"], status["findings"][0]["kind"]) == ("doubtful", "vague")


def test_the_liveliest_axis_of_a_gyroscope_is_taken(tmp_path):
    times = np.arange(0, 10, 0.01)
    rate = np.degrees(np.gradient(swing(1, 20, times), times))
    axes = {
        f"Gyro {axis}": ("", share * rate) for axis, share in zip("XYZ", (0.3, -1, 0), strict=True)
    }
    track, status = filtered("pendulum", Log(times, axes, {}, []).write(tmp_path / "log.csv"))
    assert "'Gyro Y' in deg/s" in status["findings"][0]["text"]
    assert_learned(track, 1)
