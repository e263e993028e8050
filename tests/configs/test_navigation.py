"""The navigation preset: on simulated drives, a real one, and a real quadcopter."""

import numpy as np
import pytest

import streamkf
from benchmarks.attitude import IMU
from benchmarks.navigation import (
    GNSS,
    RATE,
    drive,
    heading_errors,
    misses,
    outages,
    quadcopter,
    read_drive,
)
from tests.configs.runs import run

pytestmark = pytest.mark.trial


def follow(truth, without=(), **more):
    readings = {name: column for name, column in truth.readings.items() if name not in without}
    track = streamkf.Estimator("navigation").run(truth.times, readings | more)
    return track, *misses(track, slice(None), truth.longitude, truth.latitude)


@pytest.mark.parametrize(
    ("seed", "origin", "without"),
    [(1, (5, 45), ()), (2, (179.999, -70), ()), (3, (-120, 0), GNSS[2:])],
    ids=["plain", "over the date line", "latitude and longitude alone"],
)
def test_it_finds_its_heading_from_motion_however_the_imu_is_mounted(seed, origin, without):
    truth = drive(seed, 80, origin)
    track, errors, inside = follow(truth, without)
    assert (errors.max() < 6, inside.mean() > 0.9) == (True, True)
    turned, _ = heading_errors(track, truth.attitude)
    assert track.regimes[-1] == "navigating"
    assert np.degrees(abs(turned[-10 * RATE :])).max() < 3
    assert (abs(turned) < 3 * track.std["attitude_z"])[-20 * RATE :].all()


def test_it_coasts_through_an_outage_with_a_growing_band():
    truth = drive(4, 80)
    for name in GNSS:
        truth.readings[name][truth.times > 70] = np.nan
    track, errors, inside = follow(truth)
    assert (errors[-1] < 6, inside[-1]) == (True, True)
    assert track.std["ve"][-1] > 5 * track.std["ve"][70 * RATE]
    assert follow(truth, IMU)[1][-1] > 3 * errors[-1]


@pytest.mark.parametrize("accuracy", [1, 20])
def test_a_fixs_own_accuracy_sets_the_band(accuracy):
    track, _, _ = follow(drive(5, 20), (*IMU, *GNSS[3:]), accuracy=accuracy)
    assert track.std["east"][-1] == pytest.approx(accuracy, rel=0.2)


def test_a_plain_gps_track_is_smoothed_and_has_no_attitude(tmp_path):
    truth = drive(6, white=4)
    rows = np.isfinite(truth.readings["latitude"])
    table = np.column_stack([truth.times, *(truth.readings[name] for name in GNSS[:2])])[rows]
    np.savetxt(tmp_path / "gps.csv", table, "%.8f", ",", header="time,lat,lon", comments="")
    track, outcome = run("navigation", "gps.csv", tmp_path)
    errors, inside = misses(track, slice(None), truth.longitude[rows], truth.latitude[rows])
    assert np.sqrt(np.mean(errors**2)) < 0.65 * np.hypot(4, 4)
    assert inside.mean() > 0.85
    assert outcome["noise"]["latitude"] * 111_132 == pytest.approx(4, rel=0.25)
    assert np.isnan(track.outputs["yaw"]).all()


@pytest.mark.parametrize(
    ("off", "accuracy", "imu", "right_from", "verdict"),
    [
        (0.01, 1400, False, 1, "good"),
        (None, 3, False, 0, "good"),
        (2, 3, False, 4, "doubtful"),
        (2, 3, True, 4, "doubtful"),
    ],
    ids=["coarse", "zero", "stale", "stale, with an IMU"],
)
def test_a_bad_first_fix_is_got_over(tmp_path, off, accuracy, imu, right_from, verdict):
    truth = drive(7, 60)
    names = ["time", *GNSS[:2], *IMU[:6] * imu]
    table = np.column_stack([truth.times, *(truth.readings[name] for name in names[1:])])
    table[:RATE, 1] = table[:RATE, 1] + off if off else 0
    table = np.column_stack([table, np.where(truth.times < 1, accuracy, 3)])
    np.savetxt(tmp_path / "a.csv", table, "%.8f", ",", header=",".join([*names, "accuracy"]))
    track, outcome = run("navigation", "a.csv", tmp_path)
    rows = np.flatnonzero(track.timestamps >= right_from)
    places = np.searchsorted(truth.times, track.timestamps[rows] - 1e-6)
    errors, _ = misses(track, rows, truth.longitude[places], truth.latitude[places])
    assert (errors.max() < 10, outcome["verdict"]) == (True, verdict)


def test_outages_on_a_real_drive(real_data):
    errors, inside = outages(read_drive(real_data), np.arange(70, 525, 30))
    assert (np.median(errors) < 3, inside.mean() >= 0.8) == (True, True)


def test_a_real_quadcopters_tilt_is_its_autopilots(real_data):
    assert quadcopter(real_data) < 2.5
