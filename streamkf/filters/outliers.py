"""Judge each sensor's reading against the prediction, with a way out of lock-out."""

import math
from statistics import NormalDist
from typing import NamedTuple

import casadi

from streamkf.filters.symbolic import any_of, diagonal, finite, only, where
from streamkf.model.expressions import Symbolic
from streamkf.model.schema import Filter as Options

# The columns of a sensor's row of memory: how long its run of outliers is, the first and the
# latest innovation of the run, and the time at which the run began or the sensor last agreed.
MEMORY, SINCE = 4, 3

_ERRATIC = 0.2  # what an outlier adds to the streak when it disagrees with the one before
_SAME_QUANTITY = 0.99  # the correlation from which two sensors can vouch for each other


class Judgement(NamedTuple):
    """For each sensor: is it an outlier, is it used, the variance added to its noise, and its
    squared distance in standard deviations; then the new memory, and whether any is locked out."""

    outlier: Symbolic
    used: Symbolic
    extra_variance: Symbolic
    distance: Symbolic
    memory: Symbolic
    locked_out: Symbolic


def memory_shape(options: Options, sensors: int) -> tuple[int, int]:
    return sensors, 0 if options.outliers == "keep" else MEMORY


def threshold(options: Options) -> float:
    """Return the chi-square quantile, of one degree of freedom, at the gate's probability."""
    return NormalDist().inv_cdf((1 - options.gate) / 2) ** 2


def judge(
    options: Options, time: Symbolic, y: Symbolic, S: Symbolic, present: Symbolic, memory: Symbolic
) -> Judgement:
    """Judge the innovations `y`, whose variances are `S`.

    Down-weighting adds just the noise that brings a reading onto the gate, so the wilder it is,
    the less it moves the state.
    """
    none = type(y)(y.size1(), 1)
    if options.outliers == "keep":
        return Judgement(none, present, none, none, memory, 0)

    gate = threshold(options)
    outlier = present * (y**2 > gate * S)
    distance = only(outlier, casadi.fmin(y**2 / S, 1e300))
    used = present - (outlier if options.outliers == "reject" else distance > 1e100)
    extra = none if options.outliers == "reject" else only(outlier * used, y**2 / gate - S)

    streak, first, latest, since = casadi.horzsplit(memory)
    running = outlier * (streak > 0)
    consistent = (y - latest) ** 2 <= 2 * gate * S
    following = casadi.horzcat(
        only(outlier, streak + where(consistent, 1, _ERRATIC)),
        where(running, first, y),
        y,
        where(running, since, time),
    )
    memory = where(casadi.repmat(present, 1, MEMORY), following, memory)
    has_waited = time - since >= options.patience_seconds if options.patience_seconds else 1
    locked_out = any_of(outlier * (streak >= options.patience) * has_waited)
    return Judgement(outlier, used, extra, distance, memory, locked_out)


def unlock(
    options: Options, P: Symbolic, H: Symbolic, y: Symbolic, memory: Symbolic
) -> tuple[Symbolic, Symbolic]:
    """Return the covariance to add so that sensors that have long disagreed are believed again,
    and the memory with their runs cleared.

    The offset is put down to the measured states alone, so that a step in position is not taken
    for a burst of speed. Only its growth during the run is shared with the states that drive
    them. Nothing is added while another sensor of the same quantity agrees with the estimate.
    """
    H = casadi.densify(only(finite(H), H))
    shared = H @ P @ H.T
    streak, first, latest, since = casadi.horzsplit(memory)
    locked_out = (streak >= options.patience) * finite(y)
    directions = []
    for i in range(y.numel()):
        h, own = H[i, :].T, shared[i, i]
        agrees = (streak == 0) * (since >= since[i])
        alike = shared[:, i] ** 2 > _SAME_QUANTITY**2 * own * diagonal(shared)
        believable = any_of(h != 0) * (casadi.fabs(y[i]) < 1e100)
        due = locked_out[i] * believable * casadi.logic_not(any_of(agrees * alike))
        measured = where(own > 0, h * diagonal(P), h)
        growth = casadi.fmin(casadi.fabs(y[i] - first[i]), casadi.fabs(y[i]))
        directions.append(only(due, measured * y[i] / casadi.dot(h, measured)))
        directions.append(only(due * (own > 0), P @ h * growth / own))
    spread = casadi.horzcat(*directions)
    streak, since = where(locked_out, 0, streak), where(locked_out, -math.inf, since)
    return spread @ spread.T, casadi.horzcat(streak, first, latest, since)
