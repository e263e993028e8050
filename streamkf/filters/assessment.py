"""Set a sample beside the mean and covariance of what a cloud expected of it, on symbols."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import casadi
import numpy as np
from casadi import MX, SX

from streamkf.filters import kalman, outliers
from streamkf.filters.records import blank, with_belief
from streamkf.filters.roots import cholesky
from streamkf.filters.steps import Refusal
from streamkf.filters.symbolic import (
    any_of,
    diagonal,
    finite,
    only,
    pack,
    symmetric,
    unpack,
    where,
    wrap,
)
from streamkf.filters.system import System
from streamkf.layout import Mode
from streamkf.runtime.evaluator import function

_MOST_UNROLLED = 12  # measurements
_ROUNDING = 1e-14  # members that differ by this share of their value are equal but for rounding


class Assessment(NamedTuple):
    """What is known before the update. Each is a matrix, or a column."""

    draft: np.ndarray
    """The estimate's record, with the predicted state, and no covariance or outputs."""
    refusal: np.ndarray
    memory: np.ndarray
    monitor: np.ndarray
    used: np.ndarray
    extra_variance: np.ndarray
    """What down-weighting adds to each measurement's noise."""
    gain: np.ndarray
    """K = Pxz (Pzz + R)⁻¹, with zeros for the measurements that tell nothing."""
    noise_gain: np.ndarray
    """K √R."""
    mean: np.ndarray
    """x + K y."""
    log_likelihood: np.ndarray
    """As if the cloud were Gaussian."""


@lru_cache(maxsize=64)
def assessment_functions(system: System) -> tuple[Any, Any, Any, Any]:
    """Return the functions that take in a sample, assess it, end a lock-out, and conclude."""
    return _arrive(system), _assess(system), _unlock(system), _conclude(system)


def _arrive(system: System) -> Any:
    """(time, x, inputs, monitor, switching, sample) to the interval, the inputs now in force,
    the monitor, whether there is a gap, and the sample without what is skipped."""
    before, x, held = SX.sym("time"), system.model.x, system.model.u
    numbers = SX.sym("sample", system.sample.size)
    monitor = SX.sym("monitor", system.monitor.layout.size)
    switching = SX.sym("switching", system.switching.layout.size)
    entered = system.switching.entered(held, switching)
    sample, screened = system.monitor.screened(x, unpack(system.sample, numbers), monitor)
    u, following = system.monitor.inputs(sample.time, sample.inputs, entered, screened)
    sample.measured = system.monitor.assumed(x, u, sample.measured)
    results = [
        system.elapsed(before, sample.time),
        u,
        following,
        system.monitor.is_gap(sample.time, monitor),
        pack(system.sample, **vars(sample)),
    ]
    return function("arrive", [before, x, held, monitor, switching, numbers], results)


def _assess(system: System) -> Any:
    """(sample, u, memory, monitor, the joint cloud's mean and covariance) to an `Assessment`."""
    (n, m, k), options = system.sizes, system.model.options
    kind = system.symbol if k <= _MOST_UNROLLED else MX
    memories = outliers.memory_shape(options, k), (system.monitor.layout.size,)
    shapes = (system.sample.size,), (m,), *memories, (n + k,), (n + k,) * 2
    numbers, u, memory, monitor, mean, joint = symbols = [kind.sym("s", *shape) for shape in shapes]
    sample = unpack(system.sample, numbers)
    x, expected = casadi.vertsplit(mean, [0, n, n + k])
    differ = casadi.logic_not(diagonal(joint[n:, n:]) <= (_ROUNDING * expected) ** 2)
    Pxz, Pzz = joint[:n, n:] @ casadi.diag(differ), only(differ @ differ.T, joint[n:, n:])

    R = system.sensors(wrap(x, system.model.state_turns), u)[2]
    S = diagonal(Pzz) + diagonal(R)
    expectations = system.innovation(sample.measured, expected), S, diagonal(R)
    z, monitor = system.monitor.readings(
        sample.time, sample.measured, lambda: expectations, monitor
    )
    y, present = system.innovation(z, expected), finite(z)
    judged = outliers.judge(options, sample.time, y, S, present, memory)
    R = only(judged.used @ judged.used.T, R + casadi.diag(judged.extra_variance))
    # The residuals of the identity's columns are the matrix that makes innovations independent.
    update = kalman.update(Pzz, kind.eye(k), R, casadi.horzcat(y, kind.eye(k)), judged.used)
    informative = update.variances > 0
    whitened = casadi.diag(only(informative, update.variances**-0.5)) @ update.residuals
    squares, whitening = whitened[:, 0] ** 2, whitened[:, 1:]
    K = Pxz @ whitening.T @ whitening
    nis = casadi.sum1(where(judged.outlier, judged.distance, squares))
    log_scales = only(informative, casadi.log(math.tau * update.variances))

    draft = blank(system.estimate) | {
        "time": sample.time,
        "mode": where(any_of(judged.used), Mode.FULL, Mode.COAST),
        "nis": where(any_of(present), nis, math.nan),
        "state": x,
        "inputs": u,
        "measured": system.measured(z),
        "innovation": y,
        "innovation_variance": where(present, S, math.nan),
        "outliers": judged.outlier,
    }
    is_sound = finite(nis + casadi.sum1(only(present, y + S)))
    assessment = Assessment(
        draft=pack(system.estimate, **draft),
        refusal=where(
            is_sound, where(kind(judged.locked_out), Refusal.LOCKED_OUT, 0), Refusal.BROKEN
        ),
        memory=judged.memory,
        monitor=monitor,
        used=judged.used,
        extra_variance=judged.extra_variance,
        gain=K,
        noise_gain=K @ cholesky(R),
        mean=x + K @ only(judged.used, y),
        log_likelihood=-casadi.sum1(log_scales + squares) / 2,
    )
    return function("assess", symbols, list(assessment))


def _unlock(system: System) -> Any:
    """(draft, P, memory) to the covariance to add, and the new memory."""
    n, _, k = system.sizes
    shapes = (system.estimate.size,), (n, n), (k, outliers.MEMORY)
    numbers, P, memory = symbols = [MX.sym("s", *shape) for shape in shapes]
    draft = unpack(system.estimate, numbers)
    H = system.sensors(draft.state, draft.inputs)[1]
    results = outliers.unlock(system.model.options, P, H, draft.innovation, memory)
    return function("unlock", symbols, list(results))


def _conclude(system: System) -> Any:
    """(draft, x, P, log-likelihood, switching) to the record, x confined, and if it is broken."""
    n = system.sizes[0]
    shapes = (system.estimate.size,), (n,), (n, n), (), (system.switching.layout.size,)
    numbers, x, P, log_likelihood, switching = symbols = [
        system.symbol.sym("s", *shape) for shape in shapes
    ]
    fields = with_belief(system, unpack(system.estimate, numbers), x, symmetric(P))
    seen = (fields[name] for name in ("time", "state", "inputs", "measured", "outliers"))
    fields["switching"] = system.switching.advance(*seen, switching)
    record = pack(system.estimate, **fields | {"log_likelihood": log_likelihood})
    broken = casadi.logic_not(finite(casadi.sum1(casadi.veccat(x, P))))
    return function("conclude", symbols, [record, fields["state"], broken])
