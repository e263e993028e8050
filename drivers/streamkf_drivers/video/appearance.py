"""The bob's appearance model: its size and its colours."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from streamkf_drivers.video.arc import Arc
from streamkf_drivers.video.blobs import median_image, without_highlights
from streamkf_drivers.video.frames import Frame
from streamkf_drivers.video.steadier import View
from streamkf_drivers.video.swings import Swing

_HALF = 32  # cells from the centre of a portrait to its edge
_MIDDLE = (slice(_HALF - 3, _HALF + 4),) * 2
_NOISE = 10.0  # levels by which any colour may be off
_SHADING = 0.2  # and the share by which its brightness may
_GLEAM = 80.0  # levels by which a highlight is lighter than the rest
_SUM = np.ones((1, 3), np.float32)


class Appearance:
    """Learned from the frames in which the bob is slowest, and so sharpest."""

    def __init__(
        self, swing: Swing, arc: Arc, pictures: Sequence[Frame], background: np.ndarray
    ) -> None:
        cell = max(0.5, float(np.median(swing.blobs["radius"])) / 6)
        fronts, backs = _portraits(swing, arc, pictures, background, cell)
        changes, is_dimmed = np.linalg.norm(fronts - backs, axis=-1), _is_dimmed(fronts, backs)
        may_be_shadow = is_dimmed[:, *_MIDDLE].mean() > 0.5
        is_colored = np.median(np.ptp(((fronts + 5) / (backs + 5))[:, *_MIDDLE], axis=-1)) > 0.2
        self._is_colored = bool(is_colored)
        change = median_image(list(changes * ~is_dimmed if is_colored else changes))
        body, half_width, half_height = _silhouette(change)
        filled = without_highlights(change, round(0.7 * half_width))
        whole, light = _silhouette(filled), median_image(list(fronts)).min(axis=-1)
        matt = whole[0] & (change >= 0.7 * filled)
        self.has_highlight = bool(
            matt.any() and light[whole[0]].max() > np.median(light[matt]) + _GLEAM
        )
        if self.has_highlight:
            body, half_width, half_height = matt, *whole[1:]
        self.half_width, self.half_height = cell * half_width, cell * half_height
        """In pixels, across the string and along it."""

        self.contrast = float(np.median(change[body]) / (np.percentile(change, 25) + 3))
        """How many times more it differs from the background than noise does."""

        around = (changes > 0.3 * np.median(change[body]))[:, _HALF - round(half_height) :]
        area = np.median(around.sum(axis=(1, 2))) / (math.pi * half_width * half_height)
        self.blends_with_shadow = bool(may_be_shadow and area > 1.8)
        """Whether it is grey, with a shadow beside it that can be taken for a part of it."""

        colors = fronts[:, body].reshape(-1, 3)
        self.color = np.median(colors, axis=0)
        offsets = colors - self.color
        distances = np.linalg.norm(offsets, axis=1)
        offsets = offsets[distances <= np.percentile(distances, 85)]  # less what passed in front
        covariance = offsets.T @ offsets / len(offsets)
        self._floor = float(np.trace(covariance)) + 3 * _NOISE**2
        covariance += _NOISE**2 * np.eye(3) + _SHADING**2 * np.outer(self.color, self.color)
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float32)

        slopes = np.hypot(*np.gradient(change))[
            cv2.dilate(body.view(np.uint8), None, iterations=6) > 0
        ]
        sharpness = np.percentile(slopes, 90) * half_width / (np.median(change[body]) + _NOISE)
        self.solidity = float(min(1, sharpness)) / (2 if may_be_shadow else 1)
        """Up to 1, and less the more it is like a shadow, whose edge is soft."""

    def cover(self, front: np.ndarray, back: np.ndarray) -> np.ndarray:
        """Return how much of each pixel the bob covers, from 0 to 1.

        A pixel that it covers in part, at its edge or by blur, has a colour on the line from the
        background's to the bob's. One far from that line is something else, such as a hand.
        """
        change, full = front - back, cv2.subtract((*self.color.tolist(), 0), back)
        size = _dot(change, change)
        share = cv2.sqrt(size / (_dot(full, full) + self._floor))
        if self._is_colored:  # then what only dims the background is a shadow
            share *= _dot(change, back) > -0.985 * cv2.sqrt(size * _dot(back, back))
        change, full = cv2.transform(change, self._whiten), cv2.transform(full, self._whiten)
        both, length = _dot(change, full), _dot(full, full) + 1e-3
        along = cv2.min(cv2.max(both / length, 0), 1)
        off_line = _dot(change, change) - along * (2 * both - along * length)
        return np.asarray(cv2.min(share, 1) / (1 + (off_line / 9) ** 2))


def is_foreign(front: np.ndarray, back: np.ndarray) -> np.ndarray:
    """Return where something is in front of the background, be it the bob or not."""
    return np.asarray((abs(front - back).max(axis=-1) > 3 * _NOISE) & ~_is_dimmed(front, back))


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(cv2.transform(one * other, _SUM))


def _is_dimmed(front: np.ndarray, back: np.ndarray) -> np.ndarray:
    """Return where the change could be a shadow's: all channels alike, and not to black."""
    ratios = (front + 5) / (back + 5)
    return np.asarray((np.ptp(ratios, axis=-1) < 0.1) & (abs(ratios[..., 1] - 0.7) < 0.3))


def _portraits(
    swing: Swing, arc: Arc, pictures: Sequence[Frame], background: np.ndarray, cell: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return patches with the bob upright in the middle, and the same patches of background."""
    is_good = np.isin(swing.times, [time for time, _ in pictures])
    is_good &= swing.misses <= np.percentile(swing.misses[is_good], 80)
    points = dict(zip(swing.times[is_good], swing.blobs["point"][is_good].tolist(), strict=True))
    seen = [picture for picture in pictures if picture.time in points]
    speeds = swing.speed(np.array([picture.time for picture in seen]))
    steps = cell * np.arange(-_HALF, _HALF + 1)
    fronts, backs = [], []
    for index in np.argsort(speeds)[: max(5, len(seen) // 2)]:
        time, image = seen[index]
        down = (points[time] - arc.pivot) / abs(points[time] - arc.pivot)
        grid = points[time] + down * (steps[:, None] - 1j * steps)
        fronts.append(View().sample(image, grid))
        backs.append(View().sample(background, grid))
    return np.array(fronts), np.array(backs)


def _silhouette(change: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return the inside of the shape in the middle, and its half width and height in cells."""
    shape = (change >= 0.55 * np.percentile(change[_MIDDLE], 60)).astype(np.uint8)
    shape = _central_part(shape)
    depth = cv2.distanceTransform(np.pad(shape, 1), cv2.DIST_L2, 5)[1:-1, 1:-1]
    # What is much thinner than the thickest part is string, rod, or the neck to a shadow.
    rim = 0.7 * depth.max()
    core = _central_part((depth >= rim).view(np.uint8))
    rows, columns = np.nonzero(core)
    half_width, half_height = (
        max(np.ptp(at) / 2 + rim, depth.max() - 0.3) for at in (columns, rows)
    )
    body = cv2.dilate(core, None, iterations=int(rim / 2)) > 0
    return body, float(half_width), float(min(half_height, 2.5 * half_width))


def _central_part(mask: np.ndarray) -> np.ndarray:
    """Return the piece of a mask that is nearest to its middle, with its holes filled."""
    outlines, _ = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    nearest = max(outlines, key=lambda line: cv2.pointPolygonTest(line, (_HALF, _HALF), True))
    return np.asarray(cv2.drawContours(np.zeros_like(mask), [nearest], 0, 1, cv2.FILLED))
