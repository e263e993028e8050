"""The algebra of a weighted sum of Gaussians, on symbols. Weights are a column."""

from collections.abc import Sequence

import casadi

from streamkf.filters.symbolic import only, symmetric, where, wrap
from streamkf.model.expressions import Symbolic


def mean(weights: Symbolic, values: Sequence[Symbolic]) -> Symbolic:
    return sum(weights[i] * value for i, value in enumerate(values))


def merge(
    weights: Symbolic,
    means: Sequence[Symbolic],
    covariances: Sequence[Symbolic],
    turns: Sequence[float] = (),
) -> tuple[Symbolic, Symbolic]:
    """x = Σ wᵢ xᵢ        P = Σ wᵢ (Pᵢ + (xᵢ - x) (xᵢ - x)ᵀ)

    All is reckoned from the heaviest, so angles go the short way round, and equal means are kept
    to the last bit.
    """
    origin = best(casadi.vertsplit(weights), means)
    offsets = [wrap(x - origin, turns) for x in means]
    shift = mean(weights, offsets)
    spreads = [P + (d - shift) @ (d - shift).T for d, P in zip(offsets, covariances, strict=True)]
    return origin + shift, symmetric(mean(weights, spreads))


def best(scores: Sequence[Symbolic], values: Sequence[Symbolic]) -> Symbolic:
    """Return the value with the highest score; entry by entry, if the scores are columns."""
    top, chosen = scores[0], values[0]
    for score, value in zip(scores[1:], values[1:], strict=True):
        top, chosen = casadi.fmax(top, score), where(score > top, value, chosen)
    return chosen


def log_density(y: Symbolic, variance: Symbolic) -> Symbolic:
    """Return the log of each Gaussian density; 0 for a measurement that tells nothing."""
    return only(variance > 0, -(y**2 / variance + casadi.log(2 * casadi.pi * variance)) / 2)


def normalised(logs: Symbolic) -> tuple[Symbolic, Symbolic]:
    """Return the weights that have these logs, scaled to add up to 1, and the log of their sum."""
    top = casadi.mmax(logs)
    weights = casadi.exp(logs - top)
    return weights / casadi.sum1(weights), top + casadi.log(casadi.sum1(weights))
