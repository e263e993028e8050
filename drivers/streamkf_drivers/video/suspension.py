"""Find the pivot from the string or rod. In a small swing that leans more than the arc bends."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from streamkf_drivers.video.arc import FLATTEST, Arc, arc_about
from streamkf_drivers.video.steadier import pairs

_LEAST_DOUBT = 0.01


def arc_by_suspension(
    arc: Arc, points: np.ndarray, changes: Sequence[np.ndarray], size: float
) -> Arc | None:
    """Return the arc about the point that the suspension leads to, if that can be seen.

    `changes` are pictures of what differs from the background, with a bob of radius `size` at
    each of `points`. Of `arc`, only the resting point and the way down are used.
    """
    rest, side = arc.point(0), max(4.0, 1.4 * size)
    radius = _search(arc, points, changes, side)
    if radius is None:
        return None
    rough = Arc(rest - arc.down * radius, radius, arc.down)
    # That search took each line to start at the bob's centre, which is not known well enough.
    angles = rough.angles(points)
    leans = [_lean(rough.pivot, *pair, side) for pair in zip(points, changes, strict=True)]
    is_seen = np.isfinite(leans)
    if min((is_seen & (angles > 0)).sum(), (is_seen & (angles < 0)).sum()) < 2:
        return None
    angles, true = angles[is_seen], (angles + leans)[is_seen]
    ratios = (true - true.mean()) / (angles - angles.mean())
    ratio = float(np.median(ratios))
    if not 0.5 < ratio < 2:
        return None
    doubt = 1.5 * np.median(abs(ratios - ratio)) / math.sqrt(len(ratios) / 3)
    widest = abs(angles).max()
    radius *= math.sin(widest) / math.sin(min(ratio * widest, math.pi / 2))
    found = arc_about(rest - arc.down * radius, points)
    return found._replace(doubt=math.hypot(_LEAST_DOUBT, doubt))


def _search(
    arc: Arc, points: np.ndarray, changes: Sequence[np.ndarray], side: float
) -> float | None:
    """Return the radius for which the lines from bob to pivot stand out most from their sides."""
    radii = abs(points - arc.point(0)).max() * np.geomspace(1.1, FLATTEST, 200)
    pivots = (arc.point(0) - arc.down * radii)[:, None]
    distances = np.linspace(0.1, 0.8, 48) * np.minimum(radii, max(changes[0].shape))[:, None]
    evidence = np.zeros(len(radii))
    for point, change in zip(points, changes, strict=True):
        up = (pivots - point) / abs(pivots - point)
        on, left, right = (
            _sample(change, point + up * (2 * side + distances + 1j * aside))
            for aside in (0, -side, side)
        )
        evidence += (on - np.maximum(left, right)).clip(-40, 40).mean(axis=1) / len(points)
    best = evidence.argmax()
    return float(radii[best]) if evidence[best] > max(0.7, 2 * evidence[-1]) else None


def _lean(pivot: complex, point: complex, change: np.ndarray, side: float) -> float:
    """Return how much more the suspension leans than the line to `pivot` does; NaN if unseen."""
    # Near the pivot a rod never leaves its place, and so is partly taken for background.
    distances = np.arange(2 * side, 0.6 * abs(pivot - point), 1.5)
    if len(distances) < 12:
        return math.nan
    asides = np.arange(-side, side + 0.1, 0.5)
    up = (pivot - point) / abs(pivot - point)
    profiles = _sample(change, point + up * (distances[:, None] - 1j * asides))
    peaks = profiles.max(axis=1)
    is_ridge = peaks > 4 + 2 * profiles[:, [0, -1]].max(axis=1)
    if is_ridge.sum() < 12:
        return math.nan
    ridges = (profiles - peaks[:, None] / 3).clip(0)[is_ridge]
    middles, distances = ridges @ asides / ridges.sum(axis=1), distances[is_ridge]
    half = len(middles) // 2
    slopes = (middles[-half:] - middles[:half]) / (distances[-half:] - distances[:half])
    return float(np.median(slopes))


def _sample(change: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.asarray(cv2.remap(change, pairs(points), None, cv2.INTER_LINEAR), float)
