"""A rendered pendulum: its true motion, its looks, and the hand that starts it."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamkf_drivers.video.brush import SKIN, Color, ball, line

G = 9.80665

_STRING, _SLEEVE, _WHITE = (70, 70, 75), (60, 50, 45), (255, 255, 255)


@dataclass(frozen=True)
class Pendulum:
    """A bob that is held at `amplitude` until `release`. A negative release is before the video."""

    length: float = 0.8  # m
    amplitude: float = 25.0  # degrees
    damping: float = 0.03  # 1/s
    release: float = -0.3  # s
    pivot: complex = 240 - 60j  # pixels, as are the next three
    reach: float = 270.0
    radius: float = 11.0
    rod: float = 1.0
    color: Color = (40, 40, 190)
    shiny: bool = False  # with a bright glint
    glossy: bool = False  # mirroring the room, and a window that moves over it as it swings
    pull: float | None = None  # s until which it hangs at rest; then a hand draws it aside
    grip: float | None = None  # the share of it that a whole hand hides; None for one finger

    @property
    def period(self) -> float:
        """Of small swings."""
        return math.tau * math.sqrt(self.length / G)

    def motion(self, seconds: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return the angle in radians as a function of time."""
        from scipy.integrate import solve_ivp

        def slope(_: float, y: np.ndarray) -> tuple[float, float]:
            return y[1], -G / self.length * math.sin(y[0]) - self.damping * y[1]

        span, start = (0, max(1, seconds + 1 - self.release)), (math.radians(self.amplitude), 0)
        path = solve_ivp(slope, span, start, "DOP853", dense_output=True, rtol=1e-9, atol=1e-10).sol
        return lambda times: path(np.maximum(times - self.release, 0))[0] * self._drawn_aside(times)

    def draw(self, image: np.ndarray, path: np.ndarray, time: float) -> None:
        """Draw the bob along its path while the shutter is open, and the hand that lets it go."""
        bob, radius = complex(path[len(path) // 2]), self.radius
        line(image, self.pivot, bob, self.rod, _STRING)
        if self.glossy:
            lean = (bob - self.pivot).real / self.reach
            ball(image, path, radius, self.color, 0.7)
            ball(image, path, 0.8 * radius, self.color, 1, radius / 3)
            ball(
                image, path - (0.5 * lean + 0.3j) * radius, 0.45 * radius, _WHITE, 0.95, radius / 5
            )
        else:
            ball(image, path, radius, self.color)
        ball(image, path + (0.15 + 0.3j) * radius, 0.55 * radius, (0, 0, 0), 0.25, radius / 3)
        glint = 0.9 if self.shiny else 0.2
        ball(image, path - (0.3 + 0.35j) * radius, 0.3 * radius, _WHITE, glint, radius / 4)
        if self.release > 0:
            self._draw_hand(image, time)

    def _drawn_aside(self, times: np.ndarray) -> np.ndarray:
        """Return the share of `amplitude` at which the hand has it: 1 from the release on."""
        left = np.maximum(self.release - times, 0)
        share = 1 - (self.grip is not None) * 0.06 * np.sin(2.1 * left) ** 2  # no hand is still
        if self.pull is not None:
            gone = ((times - self.pull) / (0.7 * (self.release - self.pull))).clip(0, 1)
            share *= gone**2 * (3 - 2 * gone)
        return np.asarray(share)

    def _draw_hand(self, image: np.ndarray, time: float) -> None:
        away = max(0, time - self.release, 0 if self.pull is None else self.pull - time)
        if away >= 1:
            return
        angle = math.radians(self.amplitude) * float(self._drawn_aside(np.array(time)))
        held = self.pivot + 1j * cmath.rect(self.reach, -angle) + (600 + 400j) * away**2
        radius = self.radius
        if self.grip is None:
            finger = held + (1.3 + 0.9j) * radius
            line(image, finger, finger + 500 + 300j, 2.2 * radius, SKIN)
            return
        out = cmath.rect(radius, 0.25 - 0.7 * angle)  # the arm lies near the arc, as it pulls
        palm = held + (3.6 - 2 * self.grip) * out
        line(image, palm, palm + 5 * out, 2.2 * radius, SKIN)
        line(image, palm + 5 * out, palm + 99 * out, 2.8 * radius, _SLEEVE)
        ball(image, np.array([palm]), 1.6 * radius, SKIN)
        for side, shade in ((-1, 0.9), (-0.4, 0.65), (0.3, 0.75), (1, 0.6)):
            tip = palm + (-2.6 + 0.8j * side * (1 + 6 * min(away, 0.1))) * out
            blue, green, red = (shade * level for level in SKIN)
            line(image, palm + 1j * side * out, tip, 0.7 * radius, (blue, green, red))
