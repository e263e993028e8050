"""The two shapes that rendered scenes are drawn with."""

import cv2
import numpy as np

Color = tuple[float, float, float]

MARGIN = 24
"""Pixels of wall beyond the picture, for a camera that moves."""
SKIN = (125, 155, 205)

_SUBPIXEL = 4  # bits


def line(image: np.ndarray, start: complex, end: complex, width: float, color: Color) -> None:
    ends = [(point + MARGIN * (1 + 1j)) * 2**_SUBPIXEL for point in (start, end)]
    corners = [(round(point.real), round(point.imag)) for point in ends]
    cv2.line(image, *corners, color, max(1, round(width)), cv2.LINE_AA, _SUBPIXEL)


def ball(
    image: np.ndarray,
    path: np.ndarray,
    radius: float,
    color: Color,
    opacity: float = 1.0,
    softness: float = 1.0,
) -> None:
    """Blend in a disc, smeared along a path, at its exact place between the pixels."""
    path, reach = path + MARGIN * (1 + 1j), radius + softness + 1
    y, x = (
        np.arange(max(0, int(along.min() - reach)), min(size, int(along.max() + reach) + 1))
        for along, size in ((path.imag, image.shape[0]), (path.real, image.shape[1]))
    )
    if len(x) and len(y):
        distances = abs((x + 1j * y[:, None]) - path[:, None, None])
        cover = opacity * ((radius - distances) / max(1, softness) + 0.5).clip(0, 1).mean(axis=0)
        patch = image[y[0] : y[-1] + 1, x[0] : x[-1] + 1]
        patch[:] = patch + cover[..., None] * (np.array(color) - patch) + 0.5
