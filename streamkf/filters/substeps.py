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

    They share the way: the sub-steps' progress. Where one step is exact there is only the last,
    and the way is its coefficients. A model that counts periods crosses one at a time.
    """
    gaps, model = gap_functions(steps.system), steps.model
    is_exact = steps.transition.method != "runge-kutta"
    finish = gaps.leap if is_exact else gaps.total
    (record, sample, _), now = steps.arrive(steps.full_row)
    old, way = now.old, steps.system.symbol.sym("way", finish.nnz_in(3))
    dt = model.options.period if model.counts_periods else now.dt

    x, F, Q, G = finish(old.state, now.u, dt, way)
    S, Q = steps.carry(old, F, G, Q)
    P, lasting = kalman.predict(old.covariance, F, Q), steps.system.lasting.moved(old.lasting, S)
    fields = {"time": now.time, "state": x, "covariance": P, "lasting": lasting}
    moved = pack(steps.record, **vars(old) | fields)
    is_broken = casadi.logic_not(finite(casadi.sum1(casadi.veccat(x, P))))
    cross = function("cross", [record, sample, way], [moved, is_broken, 0])
    if is_exact:
        return [cross]
    outset = blank(gaps.progress) | gaps.outset(old.state, old.covariance, now.u, dt)
    set_out = function("set_out", [way, sample, record], [pack(gaps.progress, **outset), 0, 0])
    return [set_out, gaps.substep, cross]


def substep_kernels(functions: list[Any], record: np.ndarray, sample: np.ndarray) -> list[Kernel]:
    """Return the remedy for an interval that is too long. If it fails, the record is as it was."""
    set_out, substep, cross = functions
    way = np.zeros(substep.nnz_in(0))
    return [
        Kernel(set_out, None, way, sample, row=record),
        Kernel(substep, None, way, sample),
        Kernel(cross, None, record, sample, row=way),
    ]
