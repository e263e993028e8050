"""The rocket and g-load presets: on simulated flights, and on public logs."""

import numpy as np
import pytest
from scipy.ndimage import median_filter

import streamkf
from tests.support import read_estimates

G = 9.80665


def launch(rate, thrust=80.0, burn=3.0, pad=1400.0):
    """Return a simulated flight's times, truth and readings. A parachute opens 2 s after apogee."""
    z, v, opens, rows = pad, 0.0, np.inf, []
    for t in np.arange(0, 120, 1 / rate):
        drag = (0.015 if t > opens else 4e-4) * np.exp((pad - z) / 9000) * v * abs(v)
        a = 0 if t < 3 else thrust * (t < 3 + burn) - G - drag
        v += a / rate
        z += v / rate
        opens = min(opens, t + 2) if v < 0 else opens
        rows.append((t, z, v, a + G))
        if t > opens + 10:
            break
    t, z, v, accel = np.array(rows).T
    random = np.random.default_rng(0)
    seen = z + random.normal(0, 1, len(z))
    low = 101325 * (1 - 0.0065 * np.minimum(seen, 11000) / 288.15) ** (G / (287.053 * 0.0065))
    pressure = low * np.exp(-G * np.maximum(seen - 11000, 0) / (287.053 * 216.65))
    return t, z, v, {"pressure": pressure, "accel": accel + random.normal(0, 0.3, len(z))}


@pytest.mark.parametrize(
    ("rate", "burn", "sensors"),
    [(100, 3, ["pressure", "accel"]), (20, 3, ["pressure"]), (50, 25, ["pressure", "accel"])],
    ids=["both", "barometer", "stratosphere"],
)
def test_a_simulated_flight_with_an_ejection_spike(rate, burn, sensors):
    t, z, v, readings = launch(rate, burn=burn)
    clean = streamkf.Estimator("rocket").run(t, {name: readings[name] for name in sensors})
    assert clean.outputs["height"].max() == pytest.approx(z.max() - z[0], rel=0.005)
    assert clean.state["z"].max() == pytest.approx(z.max(), rel=0.005)
    assert np.mean(abs(clean.state["vz"] - v) < 1.96 * clean.std["vz"]) > 0.9

    readings["pressure"][z.argmax() : z.argmax() + rate // 10] *= 1.08
    readings["pressure"][-2:] = 19_125, 115_870
    spiked = streamkf.Estimator("rocket").run(t, {name: readings[name] for name in sensors})
    assert abs(spiked.state["vz"] - clean.state["vz"]).max() < 2


# rrc3's highest reading, 3213 m, is a swell of false pressure.
FLIGHTS = {
    "hedy": ("rocketpy/hedy-imu.csv rocketpy/hedy-baro.csv --map accel=-Ay", 5230.4, None),
    "telemetrum": (
        "rocketpy/telemetrum.csv --set channels.accel.offset=9.80665",
        3898,
        (29.4, 30.4),
    ),
    "rrc3": ("rocketpy/rrc3.csv --map pressure=pressure:hPa", 3160, (30.35, 31)),
    "jackpot": (
        "firm/jackpot_launch_3.csv --map accel=raw_rotated_acceleration_z_gs",
        1110,
        (801.4, 802.1),
    ),
    "raven": ("rocketpy/raven.csv", 4332 * 0.3048, (18.9, 19.5)),
}


@pytest.fixture
def filtered(cli, real_data, tmp_path):
    def run(preset, line):
        words = [real_data / word if word.endswith(".csv") else word for word in line.split()]
        summary = cli("filter", preset, *words, "--out", "out.csv").stderr
        return read_estimates(tmp_path / "out.csv"), summary

    return run


@pytest.mark.parametrize("name", FLIGHTS)
def test_real_flights(filtered, real_data, name):
    line, apogee, spike = FLIGHTS[name]
    table, _ = filtered("rocket", line)
    t, vz = table["timestamp"], table["vz"]
    assert table["height"].max() == pytest.approx(apogee, rel=0.005)
    if spike:
        assert np.ptp(vz[(spike[0] < t) & (t < spike[1])]) < 15
    else:
        # The on-board estimate follows false pressure, and is a reference only below 150 m/s.
        on_board = read_estimates(real_data / "rocketpy/hedy-flightInfo.csv")
        error = (vz - np.interp(t, on_board["ts"], on_board["velocity"]))[(t > 20) & (t < 33.29)]
        assert np.sqrt(np.mean(error**2)) < 10
        assert vz.max() == pytest.approx(361, rel=0.03)  # by gyro and accelerometer alone


@pytest.mark.parametrize(
    ("line", "rows", "words"),
    [
        ("a310/zero-g.csv --map altitude=altitude:ft", 10_367, "outliers"),
        (
            "lide/Flt9_aircraft_FDR1.csv --map altitude=Alt:cm --map accel=-a_z",
            18_640,
            "20 with a wild time",
        ),
    ],
)
def test_real_aircraft(filtered, line, rows, words):
    table, summary = filtered("rocket", line)
    assert len(table) == rows
    assert np.isfinite(table["z"] + table["vz"] + table["std_vz"]).all()
    assert words in summary


def test_a_real_glider_shows_its_parabolas(filtered, real_data):
    def parabolas(t, load):
        weightless = t[load < 0.3]
        spells = np.split(weightless, np.flatnonzero(np.diff(weightless) > 3) + 1)
        return [spell.mean() for spell in spells if np.ptp(spell) > 2]

    table, _ = filtered("g-load", "lide/Flt8_glider_FDR3.csv --map time=#1:ms --map jz=#2:mg")
    raw = np.loadtxt(real_data / "lide/Flt8_glider_FDR3.csv", delimiter=",", skiprows=1) / 1000
    expected = parabolas(raw[:, 0], median_filter(raw[:, 1], 15))
    assert len(expected) >= 14
    assert parabolas(table["timestamp"], table["load"]) == pytest.approx(expected, abs=0.5)


def test_g_load_smooths_a_simulated_manoeuvre():
    t = np.arange(3000) / 50
    load = 1 + 0.9 * np.sin(t / 2)
    noisy = load + np.random.default_rng(0).normal(0, 0.08, len(t))
    assert np.std(streamkf.Estimator("g-load").run(t, {"jz": noisy}).state["load"] - load) < 0.035
