"""The functions of the expression language, and the kinds of value that each takes."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import casadi

from streamkf.errors import listing, suggestion
from streamkf.model.rotations import Rotation, align, rotation

Value: TypeAlias = Any
"""A number or a vector, as `SX`; or a `Rotation`."""

Tables = Mapping[str, Callable[[Value], Value]]


class ExpressionError(ValueError):
    """What is wrong with an expression. The caller knows which key holds it."""


class _Function(NamedTuple):
    apply: Callable[..., Value]
    takes: str
    """A letter for each argument: `e` element by element, `v` a vector, `3` one of three,
    `r` a rotation. After them, `+` allows more of the last, and `?` lets it be left out."""


def _where(condition: Value, yes: Value, no: Value) -> Value:
    if not (isinstance(yes, Rotation) and isinstance(no, Rotation)):
        return by_element(casadi.if_else, "where()", condition, yes, no)
    if size_of(condition) != 1:
        raise ExpressionError(f"where() of rotations takes one condition; found {kind(condition)}.")
    pairs = (yes.q, no.q), (yes.error, no.error)
    return Rotation(*(casadi.if_else(condition, *pair) for pair in pairs))


_SAME_NAME = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt sign floor"
FUNCTIONS = {
    **{name: _Function(getattr(casadi, name), "e") for name in _SAME_NAME.split()},
    "abs": _Function(casadi.fabs, "e"),
    "atan2": _Function(casadi.atan2, "ee"),
    "hypot": _Function(lambda *xs: reduce(casadi.hypot, xs), "ee+"),
    "min": _Function(lambda *xs: reduce(casadi.fmin, xs), "ee+"),
    "max": _Function(lambda *xs: reduce(casadi.fmax, xs), "ee+"),
    "where": _Function(_where, "..."),
    "dot": _Function(casadi.dot, "vv"),
    "cross": _Function(casadi.cross, "33"),
    "norm": _Function(lambda v: casadi.sqrt(casadi.sumsqr(v)), "v"),
    "rotate": _Function(Rotation.rotate, "r3"),
    "unrotate": _Function(Rotation.unrotate, "r3"),
    "rotation": _Function(rotation, "3"),
    "align": _Function(align, "33?"),
    "quaternion": _Function(Rotation.quaternion, "r"),
    "euler": _Function(Rotation.euler, "r"),
}
_KINDS = {"r": "a rotation", "3": "a vector of 3"}


def size_of(value: Value) -> int:
    """Return how many numbers a value is; 0 for a rotation."""
    return 0 if isinstance(value, Rotation) else int(value.numel())


def kind(value: Value) -> str:
    size = size_of(value)
    return {0: "a rotation", 1: "a number"}.get(size, f"a vector of {size}")


def by_element(apply: Callable[..., Value], what: str, *values: Value) -> Value:
    """Apply a function of numbers to each element. A number goes with any vector."""
    sizes = {size_of(value) for value in values} - {1}
    if 0 in sizes or len(sizes) > 1:
        hint = " To turn a vector, write rotate(r, v)." * (0 in sizes)
        raise ExpressionError(f"{what} cannot take {' and '.join(map(kind, values))}.{hint}")
    if not sizes:
        return apply(*values)
    columns = (casadi.vertsplit(v) if v.numel() > 1 else [v] * max(sizes) for v in values)
    return casadi.vertcat(*(apply(*row) for row in zip(*columns, strict=True)))


def call(name: str, arguments: Sequence[Value], tables: Tables) -> Value:
    functions = FUNCTIONS | {own: _Function(table, "e") for own, table in tables.items()}
    if name not in functions:
        raise ExpressionError(
            f"unknown function '{name}'; expected one of {listing(functions)}."
            + suggestion("log" if name == "ln" else name, functions)
        )
    apply, takes = functions[name]
    letters, found = takes.rstrip("+?"), len(arguments)
    count = len(letters)
    if not count - takes.endswith("?") <= found <= (found if takes.endswith("+") else count):
        expected = {"ee+": "two or more arguments", "33?": "one or two arguments"}.get(takes)
        expected = expected or ("one argument" if count == 1 else f"{count} arguments")
        raise ExpressionError(f"{name}() takes {expected}; found {found}.")
    if letters[0] == "e":
        return by_element(apply, f"{name}()", *arguments)
    for letter, value in zip(letters, arguments, strict=False):
        if letter in _KINDS and kind(value) != _KINDS[letter]:
            expected = " and ".join(_KINDS[letter] for letter in letters[:found])
            given = " and ".join(map(kind, arguments))
            raise ExpressionError(f"{name}() takes {expected}; found {given}.")
        if letter == "v" and not 0 < size_of(value) == size_of(arguments[0]):
            given = " and ".join(map(kind, arguments))
            raise ExpressionError(f"{name}() takes vectors of one length; found {given}.")
    return apply(*arguments)
