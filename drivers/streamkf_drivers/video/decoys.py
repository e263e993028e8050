"""Rendered things that move to and fro, and are no pendulum."""

import cmath
import math
from dataclasses import dataclass

import cv2
import numpy as np

from streamkf_drivers.video.brush import MARGIN, ball, line


@dataclass(frozen=True)
class Forearm:
    """It waves about its elbow, with a person's uneven beat and reach."""

    period: float = 1.2  # s
    amplitude: float = 25.0  # degrees
    hangs: bool = True  # from an elbow above it, as a pendulum would

    def draw(self, image: np.ndarray, time: float, size: tuple[int, int], seed: int) -> None:
        (width, height), random = size, np.random.default_rng(seed)
        phase = math.tau * time / self.period
        rates, starts = random.uniform(0.15, 0.6, (4, 3)), random.uniform(0, math.tau, (4, 3))
        beat, reach, x, y = np.sin(rates * phase + starts).mean(axis=1)
        angle = math.radians(self.amplitude) * (1 + 0.25 * reach) * math.cos(phase + 0.4 * beat)
        along = 1j if self.hangs else -1j
        elbow = complex(width, height) / 2 + height * (0.03 * complex(x, y) - 0.4 * along)
        hand = elbow + along * cmath.rect(0.65 * height, -angle)
        line(image, elbow - along * height, elbow, 0.13 * height, (60, 50, 45))
        line(image, elbow, hand, 0.08 * height, (95, 125, 180))
        ball(image, np.array([hand]), 0.065 * height, (95, 125, 180))


@dataclass(frozen=True)
class Water:
    """A tank seen from the side. A wave runs from wall to wall, with foam on its crest."""

    period: float = 1.6  # s, there and back

    def draw(self, image: np.ndarray, time: float, size: tuple[int, int], seed: int) -> None:
        (width, height), random = size, np.random.default_rng(seed)
        modes = np.arange(1, 6)[:, None]
        # Short waves are slower, so the crest spreads out and gathers again.
        phases = math.tau * time / self.period * modes ** random.uniform(0.85, 0.97)
        x = np.arange(image.shape[1]) - MARGIN
        shapes = np.cos(math.pi * modes * x / width) / modes
        rise = (shapes * np.cos(phases + modes * random.uniform(0, math.tau))).sum(axis=0)
        surface = height * (0.6 - 0.08 * rise)
        depth = np.arange(image.shape[0])[:, None] - MARGIN - surface
        cover = (0.8 * (depth + 0.5).clip(0, 1)).astype(np.float32)
        water = np.empty_like(image)
        water[:] = 150, 100, 40
        image[:] = cv2.blendLinear(water, image, cover, 1 - cover)
        crest = np.average(x, weights=np.exp(2 * rise))
        foam = np.array([complex(crest, np.interp(crest, x, surface))])
        ball(image, foam, height * (0.02 + 0.02 * rise.max()), (250, 250, 245), 0.9, 3)
