"""CasADi reports corruption if an empty array happens to lie in its work vector."""

import casadi
import numpy as np
import pytest

from streamkf.runtime.evaluator import Evaluator, function
from streamkf.runtime.kernel import Kernel
from streamkf.runtime.rows import over_rows


def by_rows(double):
    return over_rows(double, np.array([[1.0, 2]]), np.empty((1, 0)), np.empty((1, 0)))[0]


def by_evaluator(double):
    return Evaluator(double)(np.array([1.0, 2]), np.empty(0), np.empty(0))[0]


def by_kernel(double):
    record = np.array([1.0, 2])
    Kernel(double, None, record, np.empty(0)).step()
    return record


@pytest.mark.parametrize("call", [by_rows, by_evaluator, by_kernel])
def test_no_empty_array_is_bound(monkeypatch, call):
    sizes = []

    def watched(point):
        return lambda buffer, i, view: (sizes.append(view.nbytes), point(buffer, i, view))

    for name in ("set_arg", "set_res"):
        point = getattr(casadi.FunctionBuffer, name)
        monkeypatch.setattr(casadi.FunctionBuffer, name, watched(point))
    x, u, c = (casadi.SX.sym("s", size) for size in (2, 0, 0))
    assert call(function("double", [x, u, c], [2 * x, 0, u])).ravel().tolist() == [2, 4]
    assert sizes == [16, 16, 8]
