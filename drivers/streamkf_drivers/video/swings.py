"""Among the blobs of a few seconds, find those that swing to and fro."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamkf_drivers.video.blobs import prominence

_SHORTEST_PERIOD = 0.25  # s
_MOST_SEEDS, _MOST_SWINGS = 24, 6
_LONGEST_GAP = 5  # frames that a trail may skip
_LEAST_SEEN = 0.6  # of the frames
_MOST_MISFIT = 0.1  # of the amplitude
_FINER, _LEAST = np.diag([0] * 3 + [1] * 6), 1e-9 * np.eye(9)


class Swing(NamedTuple):
    """A path that repeats: three harmonics, of which the first may fade or drift."""

    middle: float
    """The time that it is written about."""
    frequency: float
    """In rad/s."""
    weights: np.ndarray
    times: np.ndarray
    blobs: np.ndarray
    """The blobs on it, one at each of `times`."""

    @property
    def period(self) -> float:
        return math.tau / self.frequency

    @property
    def centre(self) -> complex:
        return complex(self.weights[0])

    @property
    def amplitude(self) -> float:
        """In pixels."""
        return float(np.linalg.norm(self.weights[1:3]))

    @property
    def misses(self) -> np.ndarray:
        """How far each blob is from the path."""
        return np.asarray(abs(self.blobs["point"] - self.at(self.times)))

    @property
    def prominence(self) -> float:
        """The bob is the boldest part of a pendulum, swings widest, and keeps best to its path."""
        misfit = np.percentile(self.misses, 70) / self.amplitude
        return float(prominence(self.blobs).sum() * math.sqrt(self.amplitude) / (0.04 + misfit))

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(harmonics(self.frequency * (times - self.middle)) @ self.weights)

    def speed(self, times: np.ndarray) -> np.ndarray:
        """In pixels a second."""
        return np.asarray(abs(self.at(times + 5e-4) - self.at(times - 5e-4)) / 1e-3)

    def is_like(self, other: "Swing") -> bool:
        """Whether both are one thing, seen at different times."""
        is_near = abs(self.centre - other.centre) < 0.3 * other.amplitude
        return is_near and self.keeps_time_with(other)

    def keeps_time_with(self, other: "Swing") -> bool:
        return abs(self.frequency / other.frequency - 1) < 0.04


def harmonics(phases: np.ndarray) -> np.ndarray:
    """Return the terms of a swing, along a new last axis."""
    once, fade = np.exp(1j * phases), phases / math.tau
    waves = np.stack([once, fade * once, once * once, once * once * once], axis=-1)
    return np.concatenate([np.ones((*phases.shape, 1)), waves.view(float)], axis=-1)


def find_swings(times: np.ndarray, frames: Sequence[np.ndarray], periods: float) -> list[Swing]:
    """Return the swings that last through these frames of blobs, for so many periods or more."""
    table = np.zeros((len(frames), max(1, *map(len, frames))), frames[0].dtype)
    table["point"], table["strength"], table["radius"] = 1e9, 1, 1
    for row, blobs in zip(table, frames, strict=True):
        row[: len(blobs)] = blobs
    seeds = np.zeros(table.shape)
    rows = np.linspace(1, len(table) - 2, 9).astype(int)[1:-1]
    seeds[rows] = (prominence(table) * (table["point"] != 1e9))[rows]

    swings: list[Swing] = []
    for _ in range(_MOST_SEEDS):
        if not seeds.any():
            break
        row, column = divmod(int(seeds.argmax()), table.shape[1])
        unlike = _unlikeness(table, table[row, column])
        trail = _trail(times, table, unlike, row, column)
        seeds[list(trail), list(trail.values())] = 0
        swing = _grow(times, table, unlike, trail)
        if swing is not None and _is_convincing(swing, times, periods):
            seeds[abs(table["point"] - swing.at(times)[:, None]) < table["radius"]] = 0
            swings.append(swing)
    return sorted(swings, key=lambda swing: -swing.prominence)[:_MOST_SWINGS]


def _unlikeness(blobs: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Return about 1 for each way in which a blob plainly differs from the model."""
    color = np.linalg.norm(blobs["color"] - model["color"], axis=-1) / 150
    strength, size = (abs(np.log(blobs[key] / model[key])) for key in ("strength", "radius"))
    return np.asarray(color + strength / 2 + size / 3)


def _trail(
    times: np.ndarray, table: np.ndarray, unlike: np.ndarray, row: int, column: int
) -> dict[int, int]:
    """Follow one blob both ways for as long as it moves smoothly. Return its column by row."""
    points, trail = table["point"], {row: column}
    seed, slack = points[row, column], 2 * table["radius"][row, column] + 3
    # The first step is the one that the frames on either side agree on.
    came = (seed - points[row - 1])[:, None] / (times[row] - times[row - 1])
    went = (points[row + 1] - seed) / (times[row + 1] - times[row])
    interval = _median(np.diff(times))
    swerve = abs(went - came) / (slack / interval + 0.4 * abs(came))
    costs = swerve + unlike[row - 1][:, None] + unlike[row + 1] + abs(came) * interval / 200
    before, after = np.unravel_index(costs.argmin(), costs.shape)
    if costs[before, after] > 4:
        return trail
    for ahead in (range(row + 1, len(times)), range(row - 1, -1, -1)):
        last, point, velocity = row, seed, (came[before, 0] + went[after]) / 2
        fastest = abs(velocity)
        for i in ahead:
            if abs(i - last) > _LONGEST_GAP:
                break
            dt = times[i] - times[last]
            reach = slack + 0.6 * fastest * abs(dt)
            costs = abs(points[i] - (point + velocity * dt)) / reach + unlike[i]
            if costs[best := int(costs.argmin())] < 2:
                trail[i], velocity = best, (points[i, best] - point) / dt
                last, point = i, points[i, best]
                fastest = max(0.95 * fastest, abs(velocity))
    return trail


def _grow(
    times: np.ndarray, table: np.ndarray, unlike: np.ndarray, trail: dict[int, int]
) -> Swing | None:
    """Fit a trail, and then take in the blobs that the fit points to, ever further from it."""
    rows = np.array(sorted(trail))
    blobs = table[rows, [trail[row] for row in rows]]
    if len(rows) < 8 or blobs["point"].std() < 2:
        return None
    span = times[rows[-1]] - times[rows[0]]
    highest = min(math.tau / _SHORTEST_PERIOD, 0.4 * math.pi / _median(np.diff(times)))
    frequencies = np.arange(1.5 / span, max(highest, 2 / span), 0.4 / span)
    for turn in range(6):
        swing = _fit(times[rows], blobs, frequencies)
        if _median(swing.misses) > 3 * _MOST_MISFIT * swing.amplitude:
            return None
        slack = 0.5 * _median(blobs["radius"]) + 0.15 * min(
            swing.amplitude, 2 * blobs["point"].std()
        )
        beyond = np.maximum(times[rows[0]] - times, times - times[rows[-1]]).clip(0) / span
        costs = abs(table["point"] - swing.at(times)[:, None]) / (slack * (1 + beyond[:, None]))
        costs += unlike
        before, rows = rows, np.flatnonzero((costs.min(axis=1) < 1.8) & (beyond < 0.6))
        if len(rows) < max(8, len(trail) // 3):
            return None
        blobs, span = table[rows, costs[rows].argmin(axis=1)], times[rows[-1]] - times[rows[0]]
        frequencies = swing.frequency + np.linspace(-1, 1, 21) * min(1 / span, swing.frequency / 2)
        if len(rows) <= len(before) and turn:
            break
    return _fit(times[rows], blobs, frequencies)


def _fit(times: np.ndarray, blobs: np.ndarray, frequencies: np.ndarray) -> Swing:
    """Take the frequency whose plain sine fits best, then fit all the terms, robustly."""
    middle, points = float(times[0] + times[-1]) / 2, blobs["point"]
    phases = frequencies[:, None] * (times - middle)
    rough = phases.astype(np.float32)  # whose sines are several times quicker
    cosines, sines = (wave - wave.mean(axis=1)[:, None] for wave in (np.cos(rough), np.sin(rough)))
    cc, ss, cs = (
        np.vecdot(*pair).astype(float) for pair in ((cosines,) * 2, (sines,) * 2, (cosines, sines))
    )
    c, s = (wave @ (points - points.mean()) for wave in (cosines, sines))
    explained = ss * abs(c) ** 2 + cc * abs(s) ** 2 - 2 * cs * (c * s.conj()).real
    best = (explained / (cc * ss - cs**2 + 1e-6)).argmax()

    terms, trust = harmonics(phases[best]), np.ones(len(times))
    # Less than a period cannot tell the finer terms from the first, so they are held near zero.
    restraint = _FINER * (3 if phases[best, -1] - phases[best, 0] < math.tau else 0.05) + _LEAST
    for _ in range(3):
        trusted = terms.T * trust
        weights = np.linalg.solve(trusted @ terms + restraint, trusted @ points)
        misses = abs(points - terms @ weights)
        trust = 1 / (1 + (misses / (2 * _median(misses) + 0.5)) ** 2)
    return Swing(middle, float(frequencies[best]), weights, times, blobs)


def _median(values: np.ndarray) -> float:
    """For so few values, `np.median` takes ten times as long."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def _is_convincing(swing: Swing, times: np.ndarray, periods: float) -> bool:
    amplitude, (cosine, sine) = swing.amplitude, swing.weights[1:3]
    misfit = np.percentile(swing.misses, 70)
    roundness = abs((cosine.conjugate() * sine).imag) / amplitude**2  # a circle's is 0.5
    return bool(
        np.ptp(swing.times) >= max(periods * swing.period, 0.85 * np.ptp(times))
        and len(swing.times) >= _LEAST_SEEN * len(times)
        and np.histogram(swing.times, 4, (times[0], times[-1]))[0].min() >= len(times) / 10
        and amplitude > 3
        and misfit < _MOST_MISFIT * amplitude
        and roundness < 0.3
        and np.linalg.norm(swing.weights[3:5]) < 0.5 * amplitude
    )
