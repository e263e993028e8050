"""Read the x of a point that swings on a circle as the sine of its angle, from any origin."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamkf.channels.inference.excerpt import Excerpt, Series
from streamkf.channels.inference.hypotheses import stated
from streamkf.channels.matching import Match, find_column
from streamkf.findings import Finding
from streamkf.model.schema import Config
from streamkf.words import rounded

_FEWEST = 8
_INDEPENDENT = 100  # a tracker's errors repeat with every swing, so more points do not average out
_SURE = 0.2  # of the curvature, as its deviation
_ASSUMED = 0.1  # rad


def on_circles(config: Config, matches: Sequence[Sequence[Match]]) -> Iterator[tuple[int, Match]]:
    """Yield each channel whose circle is to be found, with its source."""
    for source, found in enumerate(matches):
        for match in found:
            place = config.channel(match.channel)
            if place.infer and place.infer.circle and not stated(place) & {"scale", "offset"}:
                yield source, match


def circle(
    config: Config, source: int, match: Match, excerpt: Excerpt
) -> tuple[dict[str, Any], Finding] | None:
    """Return the channel's scale and offset, and what to say of them."""
    name, infer = match.channel, config.channel(match.channel).infer
    x = excerpt.series(source, match.column, list(match.missing))
    if infer is None or len(x.values) < _FEWEST:
        return None
    low, high = np.quantile(x.values, [0.02, 0.98]).tolist()
    if low == high:
        return None
    other = find_column(infer.circle, excerpt.columns(source))
    fitted = _fit(x, excerpt.series(source, other)) if other else None
    centre, radius = fitted or ((low + high) / 2, (high - low) / 2 / _ASSUMED)
    keys = {"scale": 1 / radius / match.factor, "offset": -centre / radius}
    if fitted:
        text = f"{name} swings about {rounded(centre)} on a radius of {rounded(radius)}, "
        return keys, Finding("inferred", name, f"{text}going by '{match.column}' and '{other}'.")
    cause = f"'{other}' shows no arc" if other else f"there is no column '{infer.circle[0]}'"
    text = (
        f"{name} is taken as a small swing, as {cause}. For a wide one, say --set "
        f"channels.{name}.scale=S --set channels.{name}.offset=O, so that S {name} + O is its sine."
    )
    return keys, Finding("unclear", name, text, "doubtful")


def _fit(x: Series, y: Series) -> tuple[float, float] | None:
    """Return the centre's x and the radius, from v = a (u² + v²) + b u + c.

    Unlike a fit for the centre itself, this stays unbiased as the arc flattens.
    """
    _, ours, theirs = np.intersect1d(x.times, y.times, return_indices=True)
    if len(ours) < _FEWEST:
        return None
    middle, size = float(np.median(x.values[ours])), float(x.values[ours].std()) or 1.0
    u, v = (x.values[ours] - middle) / size, (y.values[theirs] - np.median(y.values[theirs])) / size
    terms, kept = np.column_stack([u**2 + v**2, u, np.ones(len(u))]), np.ones(len(u), dtype=bool)
    for _ in range(4):
        inverse = np.linalg.pinv(terms[kept].T @ terms[kept])
        a, b, c = fit = inverse @ terms[kept].T @ v[kept]
        misses = abs(v - terms @ fit)
        kept = misses <= 5 * np.median(misses) + 1e-9
    spread = 1.5 * np.median(misses) * np.sqrt(inverse[0, 0] * max(1, len(u) / _INDEPENDENT))
    square = b**2 + 1 - 4 * a * c
    if not (spread + 1e-6 < _SURE * abs(a) and square > 0):
        return None
    return middle - size * float(b / (2 * a)), size * float(np.sqrt(square) / abs(2 * a))
