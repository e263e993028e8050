"""Simulated logs of each sensor preset, made without the presets' own equations, and spoilt."""

import asyncio
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter1d

import streamkf
from streamkf.model.units import conversion
from streamkf.service.feed import Feed
from streamkf.service.pipeline import Pipeline
from streamkf.track import track_of
from tests.service.rig import Kept

G = 9.80665
OTHER_UNITS = {"g": ["m/s^2", "mg"], "m/s^2": ["g", "ft/s^2"], "m": ["ft"], "Pa": ["hPa"]}
OTHER_UNITS |= {"rad": ["deg"]}


@dataclass
class Log:
    time: np.ndarray
    columns: dict
    """Each column's (unit, values)."""
    truth: dict
    """By state or output: a column, or one number that the last estimate should have."""
    targets: list
    """The columns to spoil."""
    labels: dict = field(default_factory=dict)
    """The unit in a header, where that is not the true one."""

    def write(self, path):
        units = {name: self.labels.get(name, unit) for name, (unit, _) in self.columns.items()}
        header = ["Time (s)", *(f"{n} ({unit})" if unit else n for n, unit in units.items())]
        table = np.column_stack([self.time, *(values for _, values in self.columns.values())])
        np.savetxt(path, table, "%.10g", ",", header=",".join(header), comments="")
        return path


def filtered(config, path, **settings):
    """Return the track and the last status."""
    kept = Kept()
    feed = Feed(streamkf.load(config, {"sources": [str(path)], **settings}))
    asyncio.run(Pipeline(feed, [kept]).run())
    return track_of(kept.estimates), kept.statuses[-1]


def rocket(random):
    rate, pad = random.choice([20, 50, 100]), random.uniform(0, 1500)
    thrust, burn, wait = random.uniform(50, 130), random.uniform(1.2, 3.5), random.uniform(1, 4)
    drag, sink, delay = random.uniform(3e-4, 1e-3), random.uniform(5, 25), random.uniform(0, 1.5)
    z, v, opens, rows, dt = pad, 0.0, np.inf, [], 1 / rate
    while (t := len(rows) * dt) < opens + 12:
        k = drag + (G / sink**2 - drag) * np.clip(t - opens, 0, 1)
        force = G if t < wait else thrust * (t < wait + burn) - k * v * abs(v)
        z, v = z + v * dt + (force - G) * dt**2 / 2, v + (force - G) * dt
        opens = min(opens, t + delay) if v < 0 else opens
        rows.append((t, z, v, force))
    t, z, v, force = np.array(rows).T
    seen = z + random.normal(0, random.uniform(0.3, 2), len(t))
    columns = {"Altitude": ("m", seen)}
    if random.random() < 0.5:
        columns = {"Pressure": ("Pa", np.round(101325 * (1 - 0.0065 * seen / 288.15) ** 5.25588))}
    targets = list(columns)
    if random.random() < 0.75:
        columns |= _axes(random, "Accel ", "m/s^2", 0, 0, force * random.normal(1, 0.01), 0.3)
        targets += ["Accel Z"] * 2
    return Log(t, columns, {"height": z - pad, "vz": v}, targets)


def _axes(random, prefix, unit, x, y, z, noise):
    pairs = zip("XYZ", (x, y, z), strict=True)
    noise *= random.uniform(0.3, 1)
    return {prefix + a: (unit, value + random.normal(0, noise, len(z))) for a, value in pairs}


def _parabola(random, rate):
    """Return the times, and the upward acceleration in g."""
    t = np.arange(0, 80, 1 / rate)
    start, pull, free = random.uniform(5, 20), random.uniform(0.5, 0.8), random.uniform(10, 20)
    edges = np.cumsum([start, free / 2 / pull, free, free / 2 / pull])
    upward = np.array([0, pull, -1, pull, 0])[np.searchsorted(edges, t)]
    return t, gaussian_filter1d(upward, rate * random.uniform(0.5, 1))


def flight(random):
    rate = random.choice([20, 25, 50])
    t, upward = _parabola(random, rate)
    vz = np.cumsum(upward) * G / rate
    z = random.uniform(3000, 8000) + np.cumsum(vz - upward * G / rate / 2) / rate
    pitch = np.arcsin(vz / 210)
    roll = random.uniform(-0.4, 0.4) * np.sin(np.pi * np.clip((t - 60) / 20, 0, 1))
    jz = (1 + upward) / np.cos(pitch) / np.cos(roll) + random.normal(0, 0.005)
    columns = _axes(random, "J", "g", 0, 0, jz, 0.02) | {
        "Altitude": ("m", z + random.normal(0, random.uniform(0.5, 10), len(t))),
        "Pitch": ("rad", pitch + random.normal(0, 0.001, len(t))),
        "Roll": ("rad", roll + random.normal(0, 0.001, len(t))),
    }
    return Log(t, columns, {"z": z, "vz": vz}, ["JZ", "JZ", "Altitude", "Altitude", "Pitch"])


def g_load(random, state="load"):
    t, upward = _parabola(random, random.choice([10, 25, 50]))
    return Log(t, _axes(random, "J", "g", 0, 0, 1 + upward, 0.06), {state: 1 + upward}, ["JZ"])


def pendulum(random):
    length, swing = random.uniform(0.2, 2), random.uniform(0.1, 0.9)
    t = np.arange(0, 15, 1 / random.choice([30, 60]))

    def slope(_, y):
        return y[1], -G / length * np.sin(y[0]) - 0.03 * y[1]

    angle = solve_ivp(slope, (0, t[-1]), (swing, 0), t_eval=t, rtol=1e-7).y[0]
    angle += random.normal(0, 10 ** random.uniform(-3.3, -2), len(t))
    return Log(t, {"Angle": ("rad", angle)}, {"period": 2 * np.pi * (length / G) ** 0.5}, ["Angle"])


def altimeter(random):
    """A lift, a glider or a skydiver."""
    rate, kind = random.choice([2, 5, 10, 20]), random.integers(3)
    t = np.arange(0, 120, 1 / rate)
    v = [
        gaussian_filter1d(
            random.uniform(1, 5) * ((t // 20 % 4 == 1) - 1.0 * (t // 20 % 4 == 3)), rate
        ),
        gaussian_filter1d(random.normal(0.5, 4 * rate**0.5, len(t)), 3 * rate),
        -55 * np.tanh((t - 10).clip(0) / 5.6) + 50 * (1 - np.exp(-(((t - 50).clip(0) / 2) ** 2))),
    ][kind]
    z = random.uniform(3000, 4000) / (1 if kind == 2 else 5) + np.cumsum(v) / rate - v / rate / 2
    seen = z + random.normal(0, random.uniform(0.1, 1), len(t))
    columns = {"Pressure": ("Pa", 101325 * (1 - 0.0065 * seen / 288.15) ** 5.25588)}
    if random.random() < 0.5:
        columns["Altitude"] = ("m", 1.03 * z + 20 + random.normal(0, 2, len(t)))
    return Log(t, columns, {"z": z, "vz": v}, list(columns))


MAKERS = {
    "altimeter": altimeter,
    "rocket": rocket,
    "flight": flight,
    "flight-full": flight,
    "g-load": g_load,
    "zero-g-feed": lambda random: g_load(random, "nz"),
    "pendulum": pendulum,
}


def spoil(log, how, random):
    """Spoil one column in place, or all of them for a pause. Return the column."""
    name = random.choice(log.targets)
    if how in ("axis", "zero"):
        name = next((n for n in log.targets if n.endswith("Z")), name)
    unit, values = log.columns[name]
    rows = len(values)
    first = int(rows * random.uniform(0.05, 0.6))
    if how in ("unit", "label"):
        other = random.choice(OTHER_UNITS[unit])
        values, log.labels[name] = values * conversion(unit, other)[0], unit * (how == "label")
    elif how == "axis" and name.endswith("Z"):
        other = name[:-1] + random.choice(["X", "Y"])
        values, log.columns[other] = log.columns[other][1], (unit, values)
    elif how in ("sign", "axis"):
        values = -values
    elif how == "zero":
        values = values - values[:5].mean()
    elif how == "repeats":
        hold = random.integers(3, 50 if name == "Altitude" else 8)
        lengths = random.integers(hold, hold + 1 + random.choice([0, hold // 2]), rows)
        values = values[np.repeat(np.cumsum(lengths) - lengths, lengths)[:rows]]
    elif how == "stuck":
        values = values.copy()
        values[first : first + int(rows * random.uniform(0.1, 0.6))] = values[first]
    elif how == "saturated":
        middle = values[0] if name.endswith("Z") else np.median(values)
        reach = random.uniform(0.4, 0.8) * abs(values - middle).max()
        values = values.clip(middle - reach, middle + reach)
    log.columns[name] = unit, values
    if how == "pause":  # rows are lost, or the logger sleeps before anything happens
        kept = np.ones(rows, dtype=bool)
        if random.random() < 0.5:
            kept[first : first + int(rows * random.uniform(0.02, 0.3))] = False
        else:
            log.time = log.time + (log.time > 0.5) * 10 ** random.uniform(0.5, 4.5)
        log.time = log.time[kept]
        log.columns = {n: (unit, values[kept]) for n, (unit, values) in log.columns.items()}
        log.truth = {n: x[kept] if np.ndim(x) else x for n, x in log.truth.items()}
    return name


SPOILERS = ["unit", "label", "axis", "sign", "zero", "repeats", "pause", "stuck", "saturated"]


def faults(log, track):
    """Return the quantities that are wrong: off by more than their bands can excuse."""
    values, stds = track.state | track.outputs, track.std | track.output_std
    rows, found = np.searchsorted(log.time, track.timestamps - 1e-4), []
    for name, truth in log.truth.items():
        value, std = values[name], stds[name]
        if not np.ndim(truth):
            is_wrong = not abs(value[-1] - truth) < max(4 * std[-1], 0.01 * truth)
        else:
            top = truth[rows].argmax()
            misses_top = abs(value - truth[rows])[top] > max(4 * std[top], 0.03 * np.ptp(truth))
            is_wrong = misses_top or np.mean(abs(value - truth[rows]) > 3 * std) > 0.1
        found += [name] * bool(is_wrong)
    return found
