"""Find the times in a record, which a filter in floats must count from the present."""

from collections.abc import Iterator
from typing import Any

import casadi

from streamkf.model.expressions import Symbolic


def time_places(step: Any) -> list[int]:
    """Return the places in the record to which a step may copy its sample's time, or another such.

    They are read from the step's graph, so a new memory needs no entry here.
    """
    record, sample, row = (casadi.SX.sym("s", step.nnz_in(i)) for i in range(3))
    following = step(record, sample, row)[0]
    sources = [set(_choices(value)) for value in casadi.vertsplit(following)]
    places: list[int] = []
    while True:
        times = {sample[0].element_hash(), *(record[i].element_hash() for i in places)}
        found = [i for i, choices in enumerate(sources) if choices & times]
        if found == places:
            return places
        places = found


def _choices(value: Symbolic) -> Iterator[int]:
    """Yield the symbols of which a value may be a plain copy."""
    waiting, seen = [value], set()
    while waiting:
        node = waiting.pop()
        if node.element_hash() in seen:
            continue
        seen.add(node.element_hash())
        parts = [node.dep(i) for i in range(node.n_dep())]
        if node.is_symbolic():
            yield node.element_hash()
        elif node.is_op(casadi.OP_IF_ELSE_ZERO):
            waiting.append(parts[1])
        elif node.is_op(casadi.OP_FMIN) or node.is_op(casadi.OP_FMAX) or _is_where(node, parts):
            waiting += parts


def _is_where(node: Symbolic, parts: list[Symbolic]) -> bool:
    """CasADi writes a choice as the sum of two branches, of which one is zero."""
    return node.is_op(casadi.OP_ADD) and all(p.is_op(casadi.OP_IF_ELSE_ZERO) for p in parts)
