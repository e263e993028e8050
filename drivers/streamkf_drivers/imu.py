"""A simulated 9-axis IMU turned by hand, with known truth: `simulated-imu:`.

The motion is a closed formula of time, and shares no rotation code with the filter.
"""

from collections.abc import AsyncGenerator, Callable, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import Field

from streamkf import Estimate, Sample, Source
from streamkf_drivers.parabola import G

RATE = 100
ROUND = 60
"""Seconds, after which the IMU lies as it began, and the motion repeats."""

GYRO_BIAS = (2.0, -3.0, 1.5)  # deg/s
COLUMNS = [
    f"{sensor}{axis} ({unit})"
    for sensor, unit in (("a", "g"), ("g", "deg/s"), ("m", "uT"))
    for axis in "xyz"
]

_ROLL, _PITCH, _YAW = range(3)
_TURNS = (  # the angle, when it starts to change and for how long (s), and by how much (deg)
    *((_ROLL, 5, 1.2, 60), (_ROLL, 6.2, 2, -120), (_ROLL, 8.2, 1.2, 60)),
    *((_PITCH, 10, 1.2, 50), (_PITCH, 11.2, 2, -100), (_PITCH, 13.2, 1.2, 50)),
    *((_YAW, 15, 1.5, 90), (_YAW, 16.5, 2.5, -180), (_YAW, 19, 1.5, 90)),
    *((_PITCH, 21.5, 3, 180), (_PITCH, 25.5, 3, 180)),  # through vertical, to pause upside down
    *((_ROLL, 29, 6, 360), (_YAW, 29, 6, -360), (_PITCH, 29, 3, -40), (_PITCH, 32, 3, 40)),
)
_HELD, _SHAKEN, _TAPPED, _MAGNET = (4, 39), (36, 4.5), (45, 0.08), (48, 7)  # start and length, s
_TREMOR = np.array([0.9, 1.3, 0.7])  # Hz at which the hand wavers about each axis
_SHAKE = np.array([3.0, 2.3, 3.7])  # Hz

_FIELD = np.array([0.0, 20.0, -44.0])  # uT east, north and up
_MAGNET_MOMENT = np.array([0.0, 0.02, 0.1])  # uT m³
_NOISE = np.repeat([0.004, 0.08, 0.5], 3)  # g, deg/s, uT
_OFFSET = np.array([0.004, -0.003, 0.008, *GYRO_BIAS, 0.2, -0.2, 0.3])  # the compass is calibrated
_GAIN = 1 + np.array([2, -2, 3, 3, -4, 2, 5, -5, 0]) / 1000
_STEP = 1e-4  # s, for derivatives


class Handling(NamedTuple):
    """The truth, as matrices from body to east-north-up, and a row of `COLUMNS` for each time."""

    time: np.ndarray
    attitude: np.ndarray
    readings: np.ndarray


def simulate_imu(rounds: int = 1, seed: int = 0) -> Handling:
    """Rest, turn about each axis, tumble, shake, rest through a tap and a passing magnet."""
    attitude, exact = ideal_imu(np.arange(ROUND * RATE) / RATE)
    readings = np.tile(exact * _GAIN + _OFFSET, (rounds, 1))
    readings += np.random.default_rng(seed).normal(0, _NOISE, readings.shape)
    return Handling(np.arange(len(readings)) / RATE, np.tile(attitude, (rounds, 1, 1)), readings)


def ideal_imu(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the attitude at these times of a round, and what faultless sensors would read."""
    attitude = _attitude(time)
    spin = attitude.transpose(0, 2, 1) @ _slope(_attitude)(time)  # the rate's cross-product matrix
    force = _slope(_slope(_position))(time) / G + [0, 0, 1]
    accel, mag = (np.einsum("tij,ti->tj", attitude, v) for v in (force, _FIELD + _magnet(time)))
    return attitude, np.hstack([accel, np.degrees(spin[:, [2, 0, 1], [1, 2, 0]]), mag])


def _slope(curve: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda time: (curve(time + _STEP) - curve(time - _STEP)) / (2 * _STEP)


def _ramp(time: np.ndarray, start: float, length: float) -> np.ndarray:
    """Return a column that rises from 0 to 1, with no jump in its speed or acceleration."""
    part = np.clip((time[:, None] - start) / length, 0, 1)
    return np.asarray(part - np.sin(2 * np.pi * part) / (2 * np.pi))


def _during(time: np.ndarray, start: float, length: float) -> np.ndarray:
    """Return a column that eases from 0 to 1 and back within this span."""
    edge = min(1.0, length / 2)
    return np.asarray(_ramp(time, start, edge) - _ramp(time, start + length - edge, edge))


def _waves(time: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.asarray(np.sin(2 * np.pi * np.outer(time, frequencies)))


def _attitude(time: np.ndarray) -> np.ndarray:
    angles = 0.8 * _during(time, *_HELD) * _waves(time, _TREMOR)
    angles += 6 * _during(time, *_SHAKEN) * _waves(time, _SHAKE[::-1])
    for axis, start, length, degrees in _TURNS:
        angles[:, [axis]] += degrees * _ramp(time, start, length)
    roll, pitch, yaw = (_about(axis, np.radians(angles[:, axis])) for axis in range(3))
    return np.asarray(yaw @ pitch @ roll)


def _about(axis: int, angle: np.ndarray) -> np.ndarray:
    matrix, i, j = np.zeros((len(angle), 3, 3)), (axis + 1) % 3, (axis + 2) % 3
    matrix[:, axis, axis] = 1
    matrix[:, i, i] = matrix[:, j, j] = np.cos(angle)
    matrix[:, j, i], matrix[:, i, j] = np.sin(angle), -np.sin(angle)
    return matrix


def _position(time: np.ndarray) -> np.ndarray:
    """Return metres east, north and up."""
    held = _during(time, *_HELD) * ([0, 0, 0.2] + 0.03 * _waves(time, _TREMOR / 3))
    shaken = _during(time, *_SHAKEN) * _waves(time, _SHAKE) * [0.035, 0.03, 0.015]
    return np.asarray(held + shaken + _ramp(time, *_TAPPED) * [0.02, 0.005, 0])


def _magnet(time: np.ndarray) -> np.ndarray:
    """Return the field of a dipole that is carried past from south to north, 15 cm to the east."""
    start, length = _MAGNET
    place = np.outer((time - start) / length - 0.5, [0, 1.2, 0]) + np.array([0.15, 0, 0.05])
    distance = np.linalg.norm(place, axis=1, keepdims=True)
    along = place * (place @ _MAGNET_MOMENT)[:, None] / distance**2
    return np.asarray(_during(time, start, length) * (3 * along - _MAGNET_MOMENT) / distance**3)


def degrees_apart(attitude: np.ndarray, quaternions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return by how much quaternions (w, x, y, z) miss matrices: in tilt, and in heading."""
    w, v = quaternions[:, :1, None], quaternions[:, None, 1:]
    # The true rows are east, north and up in the body. The quaternion should turn them back.
    turned = attitude + 2 * np.cross(v, np.cross(v, attitude) + w * attitude)
    tilt = np.arctan2(np.hypot(turned[:, 2, 0], turned[:, 2, 1]), turned[:, 2, 2])
    heading = np.arctan2(turned[:, 0, 1] - turned[:, 1, 0], turned[:, 0, 0] + turned[:, 1, 1])
    return np.degrees(tilt), np.degrees(np.abs(heading))


class SimulatedImu(Source):
    """The simulated sensors, replayed like a log."""

    class Options(Source.Options):
        rounds: int = Field(1, ge=1, le=100)
        seed: int = Field(0, ge=0)

    live = False

    async def open(self) -> None:
        self._handling = simulate_imu(self.options.rounds, self.options.seed)
        self.columns = list(COLUMNS)
        self.note = "simulated data"
        self._estimated = np.full((len(self._handling.time), 4), np.nan)

    async def batches(self) -> AsyncGenerator[Sequence[Sample], None]:
        rows = np.column_stack([self._handling.time, self._handling.readings])
        for first in range(0, len(rows), 50):
            self.progress = first / len(rows)
            yield [
                Sample(row[0], dict(zip(COLUMNS, row[1:], strict=True)))
                for row in rows[first : first + 50].tolist()
            ]

    def observe(self, estimates: Sequence[Estimate]) -> None:
        for estimate in estimates:
            outputs, row = estimate.outputs, round(estimate.timestamp * RATE)
            if 0 <= row < len(self._estimated):
                self._estimated[row] = [outputs.get(f"q{part}", np.nan) for part in "wxyz"]

    def report(self) -> list[str]:
        seen = np.isfinite(self._estimated).all(axis=1)
        if not seen.any():
            return []
        errors = degrees_apart(self._handling.attitude[seen], self._estimated[seen])
        tilt, heading = (
            f"{np.sqrt(np.mean(error**2)):.2f} deg RMS ({error.max():.1f} at worst)"
            for error in errors
        )
        return [f"against the simulated truth, tilt is off by {tilt} and heading by {heading}"]
