"""Apply a CasADi function to many rows in one call."""

from functools import lru_cache
from typing import Any

import numpy as np

from streamkf.runtime.evaluator import bind

_AT_ONCE = 20_000  # numbers; a longer map takes more time to build than it saves


def over_rows(function: Any, *arguments: np.ndarray) -> list[np.ndarray]:
    """Apply a function to each row of its arguments. Rows hold matrices column by column."""
    count = len(arguments[0])
    inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
    results = [np.empty((count, function.nnz_out(i))) for i in range(function.n_out())]
    size = max(1, _AT_ONCE // (1 + function.nnz_in() + function.nnz_out()))
    for first in range(0, count, size):
        rows = slice(first, first + size)
        buffer, evaluate = _mapped(function, min(size, count - first))
        bind(buffer, (array[rows] for array in inputs), (array[rows] for array in results))
        evaluate()
    return results


@lru_cache(maxsize=32)
def _mapped(function: Any, count: int) -> Any:
    return function.map(count).buffer()
