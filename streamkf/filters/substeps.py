"""Sub-steps that stay in compiled code.

A pendulum filmed at 30 Hz needs two or three for every sample. Going through `Bridge` and NumPy
each time would cost several times the arithmetic.
"""

from typing import Any

import casadi
import numpy as np

from streamkf.filters import kalman
from streamkf.filters.gaps import ARRIVED, MAX_STEPS, gap_functions
from streamkf.filters.steps import Steps
from streamkf.filters.symbolic import finite, pack
from streamkf.runtime.compiler import Library
from streamkf.runtime.evaluator import function
from streamkf.runtime.kernel import Kernel


def detour_functions(steps: Steps) -> list[Any]:
    """Return the step functions that set out from a record, take a sub-step, and rejoin it.

    They share one array of work: the task, then the progress.
    """
    gaps = gap_functions(steps.system)
    (record, sample, _), now = steps.arrive(steps.full_row)
    old, work = now.old, steps.system.symbol.sym("work", gaps.task.size + gaps.progress.size)
    progress, task = gaps.outset(old.state, old.covariance, now.u, now.dt)
    set_out = function("set_out", [work, sample, record], [casadi.vertcat(task, progress), 0, 0])

    x, F, Q = gaps.total(old.state, now.u, now.dt, work[gaps.task.size :])
    P = kalman.predict(old.covariance, F, Q)
    moved = pack(steps.record, **vars(old) | {"time": now.time, "state": x, "covariance": P})
    is_broken = casadi.logic_not(finite(casadi.sum1(casadi.veccat(x, P))))
    return [
        set_out,
        gaps.substep,
        function("rejoin", [record, sample, work], [moved, is_broken, 0]),
    ]


class Detour:
    """Takes a filter's record up to its sample's time."""

    def __init__(
        self, functions: list[Any], library: Library | None, record: np.ndarray, sample: np.ndarray
    ) -> None:
        set_out, substep, rejoin = functions
        work = np.zeros(set_out.nnz_in(0))
        task, progress = np.split(work, [substep.nnz_in(1)])
        self._set_out = Kernel(set_out, library, work, sample, row=record)
        self._substep = Kernel(substep, library, progress, task)
        self._rejoin = Kernel(rejoin, library, record, sample, row=work)

    def __call__(self) -> bool:
        """Return whether that worked. If not, the record is as it was."""
        self._set_out.step()
        for _ in range(MAX_STEPS):
            if verdict := self._substep.step():
                return verdict == ARRIVED and not self._rejoin.step()
        return False
