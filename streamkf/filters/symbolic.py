"""Small tools for writing a filter on CasADi's symbols."""

import math
from collections.abc import Sequence
from types import SimpleNamespace

import casadi

from streamkf.layout import Layout
from streamkf.model.expressions import Symbolic

where = casadi.if_else


def finite(x: Symbolic) -> Symbolic:
    return casadi.fabs(x) < math.inf


def only(condition: Symbolic, x: Symbolic) -> Symbolic:
    """Return x where the condition holds and 0 elsewhere, even where x is NaN."""
    return casadi.project(where(condition, x, 0), x.sparsity())


def any_of(conditions: Symbolic) -> Symbolic:
    return casadi.sum1(conditions) > 0


def diagonal(matrix: Symbolic) -> Symbolic:
    """Return a square matrix's diagonal as a dense column."""
    return casadi.reshape(casadi.densify(casadi.diag(matrix)), matrix.size1(), 1)


def symmetric(matrix: Symbolic) -> Symbolic:
    """Mirror the upper triangle, so that the lower one is never computed."""
    return casadi.triu2symm(casadi.triu(matrix))


def wrap(values: Symbolic, turns: Sequence[float]) -> Symbolic:
    """Wrap each row that is an angle into (-turn / 2, turn / 2]."""
    if not any(turns):
        return values
    rows = zip(casadi.vertsplit(values), turns, strict=True)
    return casadi.vertcat(*(x - t * casadi.ceil(x / t - 0.5) if t else x for x, t in rows))


def unpack(layout: Layout, numbers: Symbolic) -> SimpleNamespace:
    """Return a record's fields as symbolic columns and matrices."""
    parts = casadi.vertsplit(numbers, [0, *(place.stop for place in layout.places.values())])
    fields = {
        name: casadi.reshape(part, *(*shape, 1, 1)[:2])
        for (name, shape), part in zip(layout.shapes.items(), parts, strict=True)
    }
    return SimpleNamespace(**fields)


def pack(layout: Layout, **fields: Symbolic) -> Symbolic:
    """Return a record from all its fields."""
    return casadi.vertcat(*(casadi.vec(casadi.densify(fields[name])) for name in layout.shapes))
