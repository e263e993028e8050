"""Regimes as a Markov chain in continuous time, on symbols."""

import casadi

from streamkf.model.expressions import Symbolic
from streamkf.model.regimes import Trigger

SQUARINGS = 16
_LEAD = 3  # times the published regime's probability; two near a half would chatter without it


def transitions(rates: Symbolic, dt: Symbolic) -> Symbolic:
    """Return exp(rates dt), whose entry (i, j) is the chance that regime i has become j.

    A short step of second order is squared up to dt, so no entry can be negative, and uneven
    intervals need no help from Python. An interval counts as at most 2¹⁵ times the shortest dwell.
    """
    step = rates * casadi.fmin(dt / 2**SQUARINGS, 0.5 / casadi.mmax(casadi.fabs(rates)))
    chances = type(step).eye(step.size1()) + step + step @ step / 2
    for _ in range(SQUARINGS):
        chances = chances @ chances
    return chances / casadi.repmat(casadi.sum2(chances), 1, step.size1())


def by_probability(entries: list[Trigger], chances: Symbolic, regime: Symbolic) -> list[Trigger]:
    """Return triggers by which the likeliest regime is published, once it is clearly ahead.

    It is dated to when it drew level. Any may follow any, as two switches can fall in one interval.
    """
    numbers, each = range(len(entries)), casadi.vertsplit(chances)
    published = sum((regime == i) * each[i] for i in numbers)
    return [
        entry._replace(
            after=[i for i in numbers if i != j],
            when=each[j] >= casadi.fmax(casadi.mmax(chances), _LEAD * published),
            since=each[j] > published,
        )
        for j, entry in enumerate(entries)
    ]
