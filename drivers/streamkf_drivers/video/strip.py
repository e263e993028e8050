"""The band along the arc, unrolled. On it the bob is upright, small, and moves only sideways."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from streamkf_drivers.video.appearance import Appearance, is_foreign
from streamkf_drivers.video.arc import Arc
from streamkf_drivers.video.blobs import median_image, vertex, without_highlights
from streamkf_drivers.video.steadier import View

_CELLS = 4  # across half the bob
_RING = np.exp(1j * np.radians(np.linspace(-40, 220, 14)))  # open where the rod goes
_PATCH = 32  # columns of background refreshed at a time


class Sighting(NamedTuple):
    point: complex
    strength: float
    """About 1 for the whole bob, and less if it is partly hidden or something else."""
    is_crowded: bool
    """Whether it may be the corner of something large of the bob's colour."""
    is_touched: bool
    """Whether anything at all is next to it, such as a hand."""


class Strip:
    """Finds the bob near where it is expected, at a cost that the frame's size does not affect."""

    def __init__(
        self, arc: Arc, appearance: Appearance, images: Sequence[np.ndarray], points: np.ndarray
    ) -> None:
        """The `images` are of the stage, with the bob at about each of `points`."""
        self.arc, self.appearance = arc, appearance
        self._cell = cell = max(0.8, min(appearance.half_width, appearance.half_height) / _CELLS)
        self._half_width = appearance.half_width / cell
        self._half_height = appearance.half_height / cell
        stray = np.percentile(abs(abs(points - arc.pivot) - arc.radius), 90)
        depth = 5 * appearance.half_height + 2 * stray + 12
        radii = np.arange(max(arc.radius - depth, 0.2 * arc.radius), arc.radius + depth, cell)
        height, width = images[0].shape[:2]
        widest = min(math.pi, math.hypot(width, height) * math.pi / 2 / arc.radius)
        angles = np.arange(-widest, widest, cell / arc.radius)
        grid = arc.pivot + arc.down * radii[:, None] * np.exp(-1j * angles)
        inside = (abs(grid.real - width / 2) < width / 2) & (
            abs(grid.imag - height / 2) < height / 2
        )
        first, last = np.flatnonzero(inside.any(axis=0))[[0, -1]]
        self._grid = grid[:, first : last + 1].astype(np.complex64)
        self._inside = inside[:, first : last + 1].astype(np.float32)
        self._first_radius, self._first_angle = float(radii[0]), float(angles[first])
        self._background = self._without_bob(images, points)
        self._refreshed = 0

    def find(
        self,
        image: np.ndarray,
        view: View,
        expected: complex,
        reach: complex,
        blur: float,
        *,
        is_wary: bool = False,
    ) -> Sighting | None:
        """Look up to `reach` pixels away: its real part along the arc, the other across it.

        `blur` is how far the bob may have moved while the shutter was open. Unless `is_wary`, what
        is found is taken to be untouched, and to stand alone if it is just where it was expected.
        """
        row, column = self._place(expected)
        breadth = math.hypot(self._half_width, 0.4 * blur / self._cell)
        across, along = reach.imag / self._cell, reach.real / self._cell
        rows = _span(row, across + 2 * self._half_height, self._grid.shape[0])
        columns = _span(column, along + 2 * breadth, self._grid.shape[1])
        grid = self._grid[rows, columns]
        if min(grid.shape) < 3:
            return None
        front, back = view.sample(image, grid), self._background[rows, columns]
        cover = self.appearance.cover(front, back)
        if self.appearance.has_highlight:
            cover = without_highlights(cover, _CELLS // 2)
        # Beyond the picture its edge is repeated, so what the edge cuts off seems to go on.
        unbounded, cover = cover, cover * self._inside[rows, columns]

        # The outline gives the place: it is free of the bob's shading, and of fainter shadows.
        densest = cv2.minMaxLoc(cv2.blur(cover, (3, 3)))[1] + 0.05
        outline = cv2.min(cv2.max(cover * (2.5 / densest) - 0.6, 0), 1)
        kernels = (
            _kernel(round(breadth, 1), self._half_width),
            _kernel(self._half_height, self._half_height),
        )
        match, strength = (
            cv2.sepFilter2D(layer, -1, *kernels, borderType=cv2.BORDER_REPLICATE)
            for layer in (outline, cover)
        )
        nearness = _nearness(*cover.shape, round(row) - rows.start, round(column) - columns.start)
        j, i = cv2.minMaxLoc(strength * nearness)[3]
        if (peak := _climb(match, i, j)) is None:
            return None
        radius = self._first_radius + (rows.start + peak.imag) * self._cell
        angle = self._first_angle + (columns.start + peak.real) * self._cell / self.arc.radius
        point = self.arc.point(angle, radius)
        is_crowded = is_touched = False
        if is_wary or abs(point - expected) > self._cell:
            ring = _ring(cover.shape, peak, breadth, self._half_height)
            is_crowded = bool((cover[ring] > 0.4 * densest).mean() > 0.25)
            if is_wary:
                touching = unbounded[ring][is_foreign(front[ring], back[ring])] / densest
                is_crowded |= bool((touching > 0.25).sum() >= 2)  # a wrist is no wider than this
                is_touched = len(touching) >= 2
        return Sighting(point, float(strength[i, j]), is_crowded, is_touched)

    def has_background(self, image: np.ndarray, view: View) -> bool:
        """Whether this is the scene that was learned, and not a title or another shot."""
        sparse = np.s_[::4, ::8]
        change = abs(view.sample(image, self._grid[sparse]) - self._background[sparse]).max(axis=2)
        return bool(np.median(change[self._inside[sparse] > 0]) < 20)

    def refresh(self, image: np.ndarray, view: View, bob: complex, blur: float) -> None:
        """Let the next patch of background follow the scene, unless the bob is near it."""
        first = self._refreshed = (self._refreshed + _PATCH) % self._grid.shape[1]
        clearance = _PATCH / 2 + 3 * self._half_width + blur / self._cell
        if abs(first + _PATCH / 2 - self._place(bob)[1]) > clearance:
            patch = np.s_[:, first : first + _PATCH]
            change = view.sample(image, self._grid[patch]) - self._background[patch]
            self._background[patch] += (change / 2).clip(-10, 10)

    def _place(self, point: complex) -> tuple[float, float]:
        """Return a point's row and column."""
        arc = self.arc
        row = (abs(point - arc.pivot) - self._first_radius) / self._cell
        return row, (arc.angle(point) - self._first_angle) * arc.radius / self._cell

    def _without_bob(self, images: Sequence[np.ndarray], points: np.ndarray) -> np.ndarray:
        """Return the background. A plain median would keep the bob where it lingers."""
        chosen = np.unique(np.linspace(0, len(images) - 1, 24).astype(int))
        strips = np.array([View().sample(images[i], self._grid) for i in chosen])
        bobs = np.array([self._place(point)[1] for point in points[chosen]])
        is_clear = abs(np.arange(self._grid.shape[1])[:, None] - bobs) > 1.4 * self._half_width + 1
        background = median_image(list(strips))
        uncovered = np.flatnonzero(is_clear.any(axis=1))
        for column in np.flatnonzero(is_clear.mean(axis=1) < 0.85) if len(uncovered) else ():
            nearest = uncovered[abs(uncovered - column).argmin()]
            background[:, column] = np.median(strips[is_clear[nearest], :, nearest], axis=0)
        return background


def _span(middle: float, half: float, size: int) -> slice:
    return slice(max(0, round(middle - half)), max(0, min(size, round(middle + half) + 1)))


@lru_cache(maxsize=128)
def _nearness(height: int, width: int, row: int, column: int) -> np.ndarray:
    """Return weights that prefer the nearer of two things that look alike."""
    y, x = (np.arange(height) - row) / height, (np.arange(width) - column) / width
    return np.asarray(1 / (1 + 6 * (y[:, None] ** 2 + x**2)), np.float32)


@lru_cache(maxsize=1024)
def _kernel(breadth: float, half_size: float) -> np.ndarray:
    """Return a bump with a dip on either side, whose response to a bob of `half_size` is 1.

    The dips make a rod count for little, except at its end.
    """
    cells = np.arange(-math.ceil(2.5 * breadth), math.ceil(2.5 * breadth) + 1)
    kernel = (1 - 0.7 * (cells / breadth) ** 2) * np.exp(-((cells / breadth) ** 2) / 2)
    return np.asarray(kernel / (kernel @ (half_size + 0.5 - abs(cells)).clip(0, 1)), np.float32)


def _ring(
    shape: tuple[int, ...], centre: complex, half_width: float, half_height: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of some cells round the bob."""
    x = (centre.real + 0.5 + (1.7 * half_width + 1) * _RING.real).astype(int)
    y = (centre.imag + 0.5 + (1.7 * half_height + 1) * _RING.imag).astype(int)
    return np.minimum(abs(y), shape[0] - 1), np.minimum(abs(x), shape[1] - 1)


def _climb(heights: np.ndarray, i: int, j: int) -> complex | None:
    """Return the top of the hill that (i, j) is on, as a point; None if it is at the edge."""
    while 0 < i < heights.shape[0] - 1 and 0 < j < heights.shape[1] - 1:
        around = heights[i - 1 : i + 2, j - 1 : j + 2]
        down, right = divmod(int(around.argmax()), 3)
        if around[down, right] <= around[1, 1]:
            return complex(j + vertex(*around[1].tolist()), i + vertex(*around[:, 1].tolist()))
        i, j = i + down - 1, j + right - 1
    return None
