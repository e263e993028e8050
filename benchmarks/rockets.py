"""The `rocket` preset against an independent truth: flights simulated by RocketPy.

`python -m benchmarks.rockets FIRST LAST` takes other seeds.
"""

import sys
import warnings
from copy import deepcopy
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from rocketpy import Environment, Flight, Function, GenericMotor, Rocket

import streamkf

G = 9.80665
SENSORS = ("both", "gyroscope", "barometer", "saturated")


class Launch(NamedTuple):
    times: np.ndarray
    readings: dict[str, np.ndarray]
    vz: np.ndarray
    apogee: float
    """By an exact barometer, above the pad."""
    events: dict[str, float]
    tilt: np.ndarray
    """Degrees from the vertical."""


def fly(random: np.random.Generator) -> Flight:
    """Return a flight on a warm or cold, windy day. One in four has a second burn."""
    pad, warmer = random.uniform(0, 1400), random.uniform(-15, 20)
    heights = np.arange(0, 11_001, 250.0)
    air = 288.15 + warmer - 0.0065 * heights
    pressure = 101_325 * (air / air[0]) ** (G / 287.053 / 0.0065)
    day = Environment(elevation=pad, gravity=G)
    day.set_atmospheric_model(
        "custom_atmosphere",
        pressure=np.column_stack([heights, pressure]),
        temperature=np.column_stack([heights, air]),
        wind_u=random.uniform(-8, 8),
    )
    burn, boost = random.uniform(1.2, 4.5), random.uniform(100, 370)
    force = 17 * (boost / burn + G)
    curve = [(0, 0), (0.05, 1.15 * force), (0.85 * burn, 0.95 * force), (burn, 0)]
    if random.random() < 0.25:
        lit = burn + random.uniform(1.5, 4)
        curve += [(lit, 0), (lit + 0.05, 1100), (lit + 1.5, 1000), (lit + 1.7, 0)]
    motor = GenericMotor(curve, curve[-1][0], 0.04, 0.5, 0.3, 3, 0.03, dry_mass=1.5)
    drag = np.array([(0, 1), (0.8, 1.05), (1.05, 1.5), (2, 1.2)]) * [1, random.uniform(0.35, 0.7)]
    drag = Function(drag, interpolation="linear", extrapolation="constant")
    rocket = Rocket(0.06, 14, (6, 6, 0.03), drag, drag, 0)
    rocket.add_motor(motor, -1.25)
    rocket.add_nose(0.55, "von karman", 1.3)
    rocket.add_trapezoidal_fins(4, 0.14, 0.06, 0.12, -1.05)
    rocket.add_parachute("drogue", random.uniform(0.3, 1), "apogee", lag=random.uniform(0.3, 2))
    rocket.add_parachute("main", random.uniform(4, 10), random.uniform(150, 300), lag=1)
    return Flight(
        rocket, day, 5, random.uniform(78, 90), random.uniform(0, 360), max_time_step=0.25
    )


@lru_cache(maxsize=64)
def _flown(seed: int) -> tuple[Flight, np.random.Generator]:
    return fly(random := np.random.default_rng(seed)), random


def launch(seed: int, sensors: str) -> Launch:
    """Return a flight's log, with the faults of real sensors, and the truth."""
    with warnings.catch_warnings(action="ignore"):
        flight, random = _flown(seed)
        random = deepcopy(random)
        t = np.arange(-random.uniform(1, 5), flight.t_final + 8, 1 / random.choice([20, 50, 100]))
        aloft, within = (t > 0) & (t < flight.t_final), t.clip(0, flight.t_final)

        def truth(name: str) -> np.ndarray:
            return np.interp(within, *getattr(flight, name).source.T)

        vz, pressure, mach = truth("vz") * aloft, truth("pressure"), truth("mach_number") * aloft
        e0, e1, e2, e3 = (truth(f"e{i}") for i in range(4))
        axis = [2 * (e1 * e3 + e0 * e2), 2 * (e2 * e3 - e0 * e1), 1 - 2 * (e1**2 + e2**2)]
        speeds = np.array([truth("vx"), truth("vy"), truth("vz")])
        rates = np.array([truth(f"w{i}") * aloft for i in (1, 2, 3)])
    felt = np.diff(speeds, prepend=0) / (t[1] - t[0]) + [[0], [0], [G]]
    accel = (felt * axis).sum(axis=0) * random.normal(1, 0.01) + random.normal(0, 0.2)
    accel += random.normal(0, 0.3, len(t))
    if sensors == "saturated":
        accel = accel.clip(max=max(0.7 * accel[t < 1].max(), 4 * G))

    # Vent holes see a share of the dynamic pressure, more near Mach 1, and then the ejection.
    share = random.normal(0, 0.015) + random.normal(0, 0.03) * np.exp(-(((mach - 1) / 0.08) ** 2))
    after = t - flight.parachute_events[0][0]
    pulse = random.uniform(0, 0.05) * (after > 0) * np.exp(-abs(after) / random.uniform(0.05, 0.3))
    seen = pressure * (1 + 0.7 * share * mach**2 + pulse)
    readings = {"pressure": seen + random.normal(0, random.uniform(3, 15), len(t))}
    readings |= {} if sensors == "barometer" else {"accel": accel}
    if sensors == "gyroscope":
        rates = rates * random.normal(1, 0.01, (3, 1)) + random.normal(0, 0.02, (3, 1))
        readings |= zip(("gx", "gy", "gz"), random.normal(rates, 0.004), strict=True)
    altitude = 44330.77 * (1 - (pressure / 101325) ** 0.190263)
    events = {"liftoff": 0.0, "apogee": flight.apogee_time, "landing": flight.t_final}
    return Launch(
        t,
        readings,
        vz,
        altitude.max() - altitude[0],
        events,
        np.degrees(np.arccos(axis[2].clip(-1, 1))),
    )


def score(flown: Launch, track: streamkf.Track) -> dict[str, float]:
    """Return the shares of samples with the true vz inside its 95% band, and the errors."""
    inside = abs(track.state["vz"] - flown.vz) < 1.96 * track.std["vz"]
    rising = (flown.times > 0) & (flown.times < flown.events["apogee"])
    events = {event["name"]: event["known_at"] for event in track.events}
    names = [event["name"] for event in track.events]
    misses = (track.outputs["tilt"] - flown.tilt)[rising]
    tilt = {
        "tilt off by, deg": np.sqrt(np.mean(misses**2)),
        "tilt in band": np.mean(abs(misses) < 1.96 * track.output_std["tilt"][rising]),
    }
    return (tilt if "gx" in flown.readings else {}) | {
        "vz in band": inside.mean(),
        "on the way up": inside[rising].mean(),
        "apogee off by": abs(track.outputs["height"].max() / flown.apogee - 1),
        "top speed off by": abs(track.state["vz"].max() / flown.vz.max() - 1),
        "apogee known, s off": abs(events.get("apogee", np.inf) - flown.events["apogee"]),
        "each event once": names == ["liftoff", "burnout", "apogee", "landing"],
    }


def run(seeds: range = range(100, 130)) -> None:
    """Coverage and errors on simulated flights that played no part in tuning."""
    for sensors in SENSORS:
        flights = [launch(seed, sensors) for seed in seeds]
        scores = [score(f, streamkf.Estimator("rocket").run(f.times, f.readings)) for f in flights]
        print(f"{len(seeds)} simulated flights, {sensors}: least, mean and most")
        for name in scores[0]:
            values = np.array([found[name] for found in scores], dtype=float)
            print(f"  {name:22} {values.min():7.3f} {values.mean():7.3f} {values.max():7.3f}")


if __name__ == "__main__":
    run(*[range(*map(int, sys.argv[1:]))] if sys.argv[1:] else [])
