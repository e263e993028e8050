"""The Kalman filter's algebra, written once, on symbols."""

import math
from typing import NamedTuple

import casadi

from streamkf.filters.symbolic import any_of, diagonal, only, symmetric, where
from streamkf.model.expressions import Symbolic


class Update(NamedTuple):
    """The change of state and the new covariance; then, for each measurement, what was new
    in it after those before it, and the variance of that. Those residuals are independent."""

    correction: Symbolic
    covariance: Symbolic
    residuals: Symbolic
    variances: Symbolic


def predict(P: Symbolic, F: Symbolic, Q: Symbolic) -> Symbolic:
    """P⁻ = F P Fᵀ + Q."""
    return symmetric(F @ P @ F.T + Q)


def update(P: Symbolic, H: Symbolic, R: Symbolic, y: Symbolic, used: Symbolic) -> Update:
    """Update with the innovations `y` that are `used`, one at a time, in Joseph's form.

        s = h P hᵀ + r        K = P hᵀ / s        P⁺ = (I - K h) P (I - K h)ᵀ + K r Kᵀ

    One at a time needs no inverse of S, which two precise sensors on one uncertain state
    make singular in floating point. `y` may have several columns; the identity gives the gain.
    """
    kind = type(P)
    correction = kind.zeros(P.size1(), y.size2())
    residuals, variances = [kind(0, y.size2())], [kind(0, 1)]
    for h, r, innovation in _independent(H, R, y, used):
        P, K, s = _scalar_update(P, h, r) if kind is casadi.SX else _unless_idle(P, h, r)
        residual = innovation - h @ correction
        correction += K @ residual
        residuals.append(residual)
        variances.append(s)
    return Update(correction, P, casadi.vertcat(*residuals), casadi.vertcat(*variances))


def _scalar_update(P: Symbolic, h: Symbolic, r: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic]:
    """Return P⁺, K and s."""
    Ph = P @ h.T
    s = h @ Ph + r
    K = Ph / where(s > 0, s, math.inf)
    A = P - K @ Ph.T  # (I - K h) P
    P = symmetric(A - (A @ h.T - K * r) @ K.T)
    return P + casadi.diag(_rounding(K, h, Ph, diagonal(P))), K, s


def _unless_idle(P: Symbolic, h: Symbolic, r: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic]:
    """In loops a branch is cheap, and a large model's slow sensors are missing from most rows."""
    P, is_used = casadi.densify(P), any_of(casadi.veccat(h, r) != 0)
    given = [casadi.MX.sym("s", part.sparsity()) for part in (P, h, r)]
    none = [given[0], casadi.MX.zeros(P.size1()), casadi.MX.zeros(1)]
    done = [casadi.densify(part) for part in _scalar_update(*given)]
    ways = (casadi.Function(name, given, parts) for name, parts in (("use", done), ("skip", none)))
    P, K, s = casadi.Function.if_else("update", *ways)(is_used, P, h, r)
    return P, K, s


def _rounding(K: Symbolic, h: Symbolic, Ph: Symbolic, left: Symbolic) -> Symbolic:
    """Return the rounding error that an update may leave in each variance.

    After a start such as std = 1e9, what remains of a variance is smaller than the rounding of
    what was taken from it, and may be negative. Counting the error as uncertainty keeps P a
    covariance. It is 1e-15 of what was taken, and nothing for a state that is measured directly.
    """
    taken = casadi.fabs(K * Ph * (1 - K * h.T))
    return only(taken > 1e3 * left, 2.0**-49 * taken)


def _independent(
    H: Symbolic, R: Symbolic, y: Symbolic, used: Symbolic
) -> list[tuple[Symbolic, Symbolic, Symbolic]]:
    """Return (h, r, y) for measurements with independent noise, by eliminating on R = L D Lᵀ.

    One that is not used becomes all zeros, and so changes nothing.
    """
    count = R.size1()
    H, y = (only(casadi.repmat(used, 1, part.size2()), part) for part in (H, y))
    H = casadi.copysign(H, H)  # the same, but CasADi cannot move the test into each product
    if R.sparsity().is_subset(casadi.Sparsity.diag(count)):
        return [(H[i, :], only(used[i], R[i, i]), y[i, :]) for i in range(count)]
    R, rows = only(used @ used.T, R), []
    for _ in range(count - 1):
        rows.append((H[0, :], R[0, 0], y[0, :]))
        share = only(R[0, 0] > 0, R[1:, 0] / R[0, 0])
        H, y = H[1:, :] - share @ H[0, :], y[1:, :] - share @ y[0, :]
        R = R[1:, 1:] - share @ R[0, 1:]
    return [*rows, (H, R, y)]
