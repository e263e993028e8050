"""Rotations on symbols: Hamilton's quaternions, from the body's axes to the world's."""

from dataclasses import dataclass, field

import casadi
from casadi import SX

_TINY = (
    1e-30  # under a root, so that no angle is exactly 0; it is lost in the rounding of any other
)


@dataclass(frozen=True, eq=False)
class Rotation:
    """The unit quaternion `q`, and then a small turn `error` about the world's axes.

    The error is zero wherever a value is computed. It is carried along, to first order, so that a
    derivative by it is the slope of an error-state filter: as sparse as that, and never singular.
    """

    q: SX
    error: SX = field(default_factory=lambda: SX.zeros(3))

    def __mul__(self, first: "Rotation") -> "Rotation":
        return Rotation(_product(self.q, first.q), self.error + self.matrix() @ first.error)

    def matrix(self) -> SX:
        w, v = self.q[0], self.q[1:]
        return (2 * w * w - 1) * SX.eye(3) + (2 * v) @ v.T + casadi.skew(2 * w * v)

    def inverse(self) -> "Rotation":
        return Rotation(casadi.vertcat(self.q[0], -self.q[1:]), -self.matrix().T @ self.error)

    def rotate(self, body: SX) -> SX:
        world = self.matrix() @ body
        return world + casadi.cross(self.error, world)

    def unrotate(self, world: SX) -> SX:
        return self.matrix().T @ (world - casadi.cross(self.error, world))

    def quaternion(self) -> SX:
        """Return (w, x, y, z)."""
        return _product(casadi.vertcat(1, self.error / 2), self.q)

    def vector(self) -> SX:
        """Return the axis times the angle, which is at most half a turn."""
        w, v = self.q[0], self.q[1:]
        size = casadi.sqrt(casadi.sumsqr(v) + _TINY)
        vector = v * casadi.copysign(2 * casadi.atan2(size, casadi.fabs(w)) / size, w)
        return vector if self.error.is_zero() else vector + vector_rate(-vector, self.error)

    def euler(self) -> SX:
        """Return roll about x, then pitch about y, then yaw about z, all the world's axes."""
        up, nose = self.unrotate(SX([0, 0, 1])), self.rotate(SX([1, 0, 0]))
        return casadi.vertcat(*_roll_and_pitch(up), casadi.atan2(nose[1], nose[0]))

    def slope(self, by: SX) -> SX:
        """Return how it turns about the world's axes with each of these symbols."""
        w, v = self.q[0], self.q[1:]
        turning = 2 * casadi.horzcat(-v, w * SX.eye(3) + casadi.skew(v))
        return casadi.jacobian(self.error, by) + turning @ casadi.jacobian(self.q, by)


def rotation(vector: SX) -> Rotation:
    """Return the turn about a vector by its length."""
    angle = casadi.sqrt(casadi.sumsqr(vector) + _TINY)
    return Rotation(casadi.vertcat(casadi.cos(angle / 2), vector * (casadi.sin(angle / 2) / angle)))


def align(up: SX, north: SX | None = None) -> Rotation:
    """Return the rotation that takes `up` to +z, and `north` towards +y; or else has no yaw."""
    roll, pitch = _roll_and_pitch(up)
    level = _about(1, pitch) * _about(0, roll)
    if north is None:
        return level
    flat = level.rotate(north)
    return _about(2, casadi.atan2(flat[0], flat[1])) * level


def vector_rate(vector: SX, rate: SX) -> SX:
    """Return how fast a rotation's vector changes at this body rate: Bortz's equation."""
    half = casadi.sqrt(casadi.sumsqr(vector) + _TINY) / 2
    across = casadi.cross(vector, rate)
    bend = (1 - half / casadi.tan(half)) / (4 * half**2)
    return rate + across / 2 + bend * casadi.cross(vector, across)


def _product(a: SX, b: SX) -> SX:
    w = a[0] * b[0] - casadi.dot(a[1:], b[1:])
    return casadi.vertcat(w, a[0] * b[1:] + b[0] * a[1:] + casadi.cross(a[1:], b[1:]))


def _about(axis: int, angle: SX) -> Rotation:
    q = SX.zeros(4)
    q[0], q[1 + axis] = casadi.cos(angle / 2), casadi.sin(angle / 2)
    return Rotation(q)


def _roll_and_pitch(up: SX) -> tuple[SX, SX]:
    return casadi.atan2(up[1], up[2]), casadi.atan2(-up[0], casadi.sqrt(casadi.sumsqr(up[1:])))
