"""Build CasADi functions, and call them with NumPy arrays."""

from collections.abc import Iterable
from typing import Any

import casadi
import numpy as np

from streamkf.model.expressions import Symbolic


def function(name: str, inputs: list[Symbolic], outputs: list[Symbolic]) -> Any:
    """Return a CasADi function with dense results, in which nothing is computed twice."""
    kind = type(inputs[0])
    dense = [casadi.densify(kind(output)) for output in outputs]
    return casadi.Function(name, inputs, dense, {"cse": kind is casadi.SX})


def bind(buffer: Any, arguments: Iterable[np.ndarray], results: Iterable[np.ndarray]) -> None:
    """Point a function's buffer at contiguous arrays, which the caller keeps alive."""
    for point, arrays in ((buffer.set_arg, arguments), (buffer.set_res, results)):
        for i, array in enumerate(arrays):
            # An empty array's address can lie in CasADi's work vector, which it calls corruption.
            if array.size:
                point(i, array.reshape(-1, order="A").data)


class Evaluator:
    """Calls a function through fixed buffers, which saves the 70 µs of a plain CasADi call."""

    def __init__(self, function: Any) -> None:
        self._buffer, self._evaluate = function.buffer()
        self._inputs = [np.zeros(function.size_in(i), order="F") for i in range(function.n_in())]
        self._outputs = [np.zeros(function.size_out(i), order="F") for i in range(function.n_out())]
        bind(self._buffer, self._inputs, self._outputs)

    def __call__(self, *arguments: float | np.ndarray) -> list[np.ndarray]:
        """Return each result as a new two-dimensional array."""
        for array, argument in zip(self._inputs, arguments, strict=True):
            array.flat[:] = argument
        self._evaluate()
        return [array.copy() for array in self._outputs]
