"""How a pendulum moves when nothing touches it, fitted to a few periods of angles."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

FEWEST_PERIODS = 1.5
"""Anything that goes there and back looks like one period of a swing. It takes a repeat to tell."""

_FEWEST_ANGLES = 12


class FreeSwing(NamedTuple):
    period: float
    """Of small swings, in seconds."""
    middle: float
    """The angle that it swings about, halfway through."""
    frequency: float
    """In rad/s, at the amplitude that it has then."""
    growth: float
    """The amplitude's relative change in a period."""
    overtones: float
    """Their size, as a share of the amplitude."""
    misfits: np.ndarray
    """As shares of the amplitude, and with the noise from frame to frame smoothed out."""

    @property
    def is_natural(self) -> bool:
        """Whether it is nearly a sine, and gains no energy."""
        return self.overtones < 0.08 and self.growth < 0.05


def fit_free_swing(
    times: np.ndarray, angles: np.ndarray, frequency: float, margin: float = 0.0
) -> FreeSwing | None:
    """Fit a fading sine, of about this frequency, whose middle may drift as a camera does.

    The first and last `margin` seconds have their misfits measured, and no say in the fit.
    """
    half = float(times[-1] - times[0]) / 2
    offsets = times - times[0] - half
    counts = abs(offsets) <= half - margin + 1e-6
    if counts.sum() < _FEWEST_ANGLES:
        return None
    rate, chirp, trust = 1j * frequency, 0.0, counts.astype(float)
    for _ in range(7):
        wave = np.exp(rate * offsets + 0.5j * chirp * offsets**2)
        waves = np.stack([wave, offsets * wave, wave**2, wave**3, 1 + 1j * offsets], axis=1)
        terms = waves.conj().view(float)
        trusted = terms.T * trust
        weights = np.linalg.solve(trusted @ terms + 1e-9 * np.eye(10), trusted @ angles)
        first, change, second, third, line = weights.view(complex).tolist()
        misses = angles - terms @ weights
        if abs(change) * half >= 2 * abs(first) or abs(first) > math.pi:
            return None
        rate += change / first
        if not 0.6 < rate.imag / frequency < 1.6 or abs(rate.real) * half > 3:
            return None
        amplitude = abs(first) - abs(first) ** 3 / 192  # the third harmonic flattens the turns
        # A wide swing quickens as it fades.
        chirp = rate.imag * rate.real * math.log(_pace(1.01 * amplitude) / _pace(amplitude)) / 0.01
        trust = counts / (
            1 + (misses / (3 * np.median(abs(misses[counts])) + 0.003 * amplitude)) ** 2
        )
    reach = max(1, round(len(times) / (4 * half * rate.imag)))  # half a radian of the swing
    nearby = sliding_window_view(np.pad(misses, reach, "edge"), 2 * reach + 1)
    return FreeSwing(
        math.tau * _pace(amplitude) / abs(rate),
        line.real,
        rate.imag,
        math.tau * rate.real / rate.imag,
        math.hypot(abs(second), abs(third)) / amplitude,
        abs(np.median(nearby, axis=1)) / amplitude,
    )


def _pace(amplitude: float) -> float:
    """Return the frequency of a swing this wide, as a share of that of small ones."""
    high, low = 1.0, abs(math.cos(amplitude / 2))
    for _ in range(5):  # the arithmetic-geometric mean gives the elliptic integral
        high, low = (high + low) / 2, math.sqrt(high * low)
    return high
