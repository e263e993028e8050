"""Step functions that take a record up to its sample's time, for the kernel and for export.

A pendulum filmed at 30 Hz needs two or three sub-steps for every sample. Going through `Bridge`
and NumPy each time would cost several times the arithmetic.
"""

from typing import Any

import casadi
import numpy as np

from streamkf.filters import kalman
from streamkf.filters.gaps import gap_functions
from streamkf.filters.records import blank
from streamkf.filters.steps import Steps
from streamkf.filters.symbolic import finite, pack
from streamkf.runtime.evaluator import function
from streamkf.runtime.kernel import Kernel


def substep_functions(steps: Steps) -> list[Any]:
    """Return the step functions that set out from a record, take sub-steps, and cross it over.

    They share the way: the sub-steps' progress, for each belief. Where one step is exact there is
    only the last, and the way is its coefficients. A model that counts periods takes them singly.
    """
    gaps, model = gap_functions(steps.system), steps.model
    is_exact = steps.transition.method != "runge-kutta"
    finish = gaps.leap if is_exact else gaps.total
    (record, sample, _), now = steps.arrive(steps.full_row)
    beliefs = steps.beliefs(now)
    way = steps.system.symbol.sym("way", finish.nnz_in(3) * len(beliefs))
    ways = casadi.horzsplit(casadi.reshape(way, finish.nnz_in(3), len(beliefs)))
    dt = model.options.period if model.counts_periods else now.dt

    ends, total = [], 0
    for own, own_way in zip(beliefs, ways, strict=True):
        x, F, Q, G = finish(own.old.state, own.u, dt, own_way)
        S, Q = steps.carry(own.old, F, G, Q)
        P = kalman.predict(own.old.covariance, F, Q)
        lasting = steps.system.lasting.moved(own.old.lasting, S)
        ends.append({"state": x, "covariance": P, "lasting": lasting})
        total += casadi.sum1(casadi.veccat(x, P))
    moved = pack(steps.record, **vars(now.old) | steps.holding(ends) | {"time": now.time})
    cross = function("cross", [record, sample, way], [moved, casadi.logic_not(finite(total)), 0])
    if is_exact:
        return [cross]
    outsets = (gaps.outset(own.old.state, own.old.covariance, own.u, dt) for own in beliefs)
    outset = casadi.vertcat(*(pack(gaps.progress, **blank(gaps.progress) | o) for o in outsets))
    set_out = function("set_out", [way, sample, record], [outset, 0, 0])
    return [set_out, gaps.substep, cross]


def substep_kernels(functions: list[Any], record: np.ndarray, sample: np.ndarray) -> list[Kernel]:
    """Return the remedy for an interval that is too long. If it fails, the record is as it was."""
    set_out, substep, cross = functions
    way = np.zeros(set_out.nnz_in(0))
    return [
        Kernel(set_out, None, way, sample, row=record),
        *(Kernel(substep, None, own, sample) for own in way.reshape(-1, substep.nnz_in(0))),
        Kernel(cross, None, record, sample, row=way),
    ]
