"""The space of the states, where rotations are not added and subtracted, but composed.

A state holds a rotation as its vector. Errors, corrections, noise and every Jacobian are in small
turns about the world's axes. With no rotation, all this is plain arithmetic.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi
from casadi import SX

from streamkf.model.expressions import Symbolic
from streamkf.model.functions import Value
from streamkf.model.rotations import Rotation, rotation, vector_rate
from streamkf.model.schema import Config


class Space:
    """Its arithmetic takes columns of `SX` or `MX`."""

    def __init__(self, config: Config) -> None:
        self.x = SX.sym("x", len(config.states))
        places = {name: i for i, name in enumerate(config.states)}
        self.rows = {name: [i] for name, i in places.items()} | {
            name: [places[part] for part in parts]
            for name, parts in config.vectors("states").items()
        }
        """Of each state, and of each vector of them."""
        self.rotations = {name: self.rows[name] for name in config.rotations}
        self.error = SX(self.x)
        """What slopes are taken by: the states themselves, and each rotation's small turn."""
        for rows in self.rotations.values():
            self.error[rows] = SX.sym("error", 3)
        self.turning = [row for rows in self.rotations.values() for row in rows]

    def names(self) -> dict[str, Value]:
        """Return what each name means in an expression."""
        numbers, turns = SX(self.x), {}
        for name, rows in self.rotations.items():
            turns[name] = Rotation(rotation(self.x[rows]).q, self.error[rows])
            numbers[rows] += vector_rate(-self.x[rows], self.error[rows])
        return {name: numbers[rows] for name, rows in self.rows.items()} | turns

    def numbers(self, value: Value) -> Symbolic:
        """Return an expression's value, where the errors are zero."""
        if isinstance(value, Rotation):
            return Rotation(self.numbers(value.q)).vector()
        if not self.turning:
            return value
        return casadi.substitute(value, self.error[self.turning], SX.zeros(len(self.turning)))

    def slope(self, value: Value, by: Symbolic | None = None) -> Symbolic:
        """Return an expression's Jacobian, by the states' errors or by other symbols."""
        by = self.error if by is None else by
        slope = value.slope(by) if isinstance(value, Rotation) else casadi.jacobian(value, by)
        return casadi.sparsify(self.numbers(slope))

    def plus(self, x: Symbolic, change: Symbolic) -> Symbolic:
        """Return x moved by a change, or by each column of several."""
        return self.moved(x, change) if self.turning else x + change

    def minus(self, x: Symbolic, origin: Symbolic) -> Symbolic:
        """Return the change that takes `origin` to x."""
        return self.apart(x, origin) if self.turning else x - origin

    @cached_property
    def moved(self) -> Any:
        return self._function(SX.__add__, lambda x, by: (rotation(by) * rotation(x)).vector())

    @cached_property
    def apart(self) -> Any:
        return self._function(SX.__sub__, lambda x, by: (rotation(x) * rotation(-by)).vector())

    # An integrator works on a point, in which a rotation is the turn since the step's start.

    def outset(self, x: Symbolic) -> Symbolic:
        """Return the point at which a step from x begins."""
        point = type(x)(x)
        point[self.turning] = 0
        return point

    def reached(self, x: Symbolic, point: Symbolic) -> Symbolic:
        """Return the state at a point of a step that began at x."""
        return self._reached(point, x) if self.turning else point

    def rate(self, point: Symbolic, derivatives: Symbolic) -> Symbolic:
        """Return how fast a point moves. A rotation's derivative is its body rate."""
        return self._rate(derivatives, point) if self.turning else derivatives

    @cached_property
    def _reached(self) -> Any:
        return self._function(_first, lambda turn, x: (rotation(x) * rotation(turn)).vector())

    @cached_property
    def _rate(self) -> Any:
        return self._function(_first, lambda rate, turn: vector_rate(turn, rate))

    def _function(self, plain: Callable[[SX, SX], SX], turned: Callable[[SX, SX], SX]) -> Any:
        a, b = (SX.sym("s", self.x.shape) for _ in range(2))
        result = plain(a, b)
        for rows in self.rotations.values():
            result[rows] = turned(a[rows], b[rows])
        return casadi.Function("space", [a, b], [result])


def _first(a: SX, _b: SX) -> SX:
    return SX(a)
