"""The unscented Kalman filter.

Its 2n + 1 sigma points are m and m ± √3 Lⱼ, where P = L Lᵀ. That is the scaled transform with
α = 1, κ = 3 - n and β = max(0, 1 - 3/n): Julier's own up to three states, and beyond them the
least β that keeps every covariance positive semi-definite.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from streamkf.filters import kalman, outliers
from streamkf.filters.base import Diverged
from streamkf.filters.bounds import confine
from streamkf.filters.flow import periods_in
from streamkf.filters.gaussian import KalmanFilter
from streamkf.filters.roots import cholesky
from streamkf.filters.steps import Arrival, Refusal, Steps
from streamkf.filters.symbolic import any_of, diagonal, finite, only, symmetric, where, wrap
from streamkf.filters.system import System
from streamkf.model.expressions import Symbolic
from streamkf.model.space import Space
from streamkf.runtime.evaluator import Evaluator, function

_REACH = math.sqrt(3)  # deviations; this matches a Gaussian's fourth moment
_TOLERANCE = 1e-7  # of a sigma point's integration, relative to its size and uncertainty


def sigma_points(space: Space, mean: Symbolic, L: Symbolic) -> Symbolic:
    """Return the points beside the mean, as columns: first those ahead, then those behind."""
    return space.plus(casadi.repmat(mean, 1, 2 * L.size2()), _REACH * casadi.horzcat(L, -L))


def transform(rises: Symbolic, slopes: Symbolic) -> tuple[Symbolic, Symbolic]:
    """Return a function's mean less its value at the mean, and a root D of its covariance.

    `rises` are how far its values at the sigma points are from there. The first n columns
    of D are its slopes along those of L; the other n are what its curvature adds. Where a point
    is outside the function's domain, its `slopes` by the Jacobian stand in.
    """
    n = slopes.size2()
    ahead, behind = rises[:, :n], rises[:, n:]
    defined = finite(ahead + behind)
    slopes = where(defined, (ahead - behind) / (2 * _REACH), slopes)
    bends = only(defined, (ahead + behind) / (2 * _REACH**2))
    shift = casadi.sum2(bends)
    # The square of this is 3 Σ bend bendᵀ + (β - 1) shift shiftᵀ, as the weighted sum is.
    centred = bends - casadi.repmat(shift, 1, n) * (1 - math.sqrt(max(0, 1 - n / 3))) / n
    return shift, casadi.horzcat(slopes, _REACH * centred)


class UnscentedSteps(Steps):
    """Writes the UKF's step.

    The transform of a linear function is the Kalman filter's own formula, so a half of the
    model that is linear takes that: it is quicker, and loses no digits to differences.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        model = self.model
        self.has_steady = self.has_steady and model.linear
        self.has_substeps = self.has_substeps and model.linear_dynamics
        self._state_cuts = [] if model.continuous else _cuts(model.f, model.x, model.state_turns)
        self._sensor_cuts = _cuts(model.h, model.x, model.measurement_turns)

    def predict(self, now: Arrival) -> tuple[Symbolic, Symbolic, Symbolic, dict[Refusal, Symbolic]]:
        """Move the sigma points. The process noise is what gathers along the mean's path."""
        x, P, S, checks = super().predict(now)
        if self.model.linear_dynamics:
            return x, P, S, checks
        start, L = now.old.state, cholesky(symmetric(now.old.covariance))
        motion, _ = self.transition.move(start, now.u, now.dt, now.row.coefficients)
        Q = self.transition.noise(motion, start, now.u, now.dt)
        _, Q = self.carry(now.old, motion.F, self.transition.sensitivity(motion), Q)
        images, errors = self._flow(sigma_points(self.model.space, start, L), now.u, now.dt)
        mean, covariance = self._carry(motion.x, images, motion.F @ L, Q)

        allowed = _TOLERANCE * (casadi.fabs(images) + casadi.sqrt(diagonal(covariance)))
        checks[Refusal.TOO_FAR] += any_of(casadi.vec(casadi.fabs(errors) > allowed))
        mean = confine(self.model, mean)
        return where(now.dt > 0, mean, x), where(now.dt > 0, covariance, P), S, checks

    def correct(
        self, now: Arrival, x: Symbolic, P: Symbolic
    ) -> tuple[Symbolic, Symbolic, outliers.Judgement, kalman.Update]:
        """Update ξ, where the state is x + [L 0] ξ and the measurements are h̄ + D ξ.

        ξ has the identity for its covariance, so a singular P needs no care.
        """
        model, n = self.model, x.numel()
        if model.linear_sensors:
            return super().correct(now, x, P)
        L = cholesky(P)
        centre, H, R = self.system.sensors(x, now.u)
        sense = function("sense", [model.x, model.u], [model.h]).map(2 * n)
        images = sense(sigma_points(model.space, x, L), now.u)
        shift, D = transform(
            wrap(images - casadi.repmat(centre, 1, 2 * n), self._sensor_cuts), H @ L
        )
        y = self.system.innovation(now.z, centre + shift)
        S = casadi.sum2(D * D) + diagonal(R)
        judged = outliers.judge(model.options, now.time, y, S, now.present, now.old.memory)
        R += casadi.diag(judged.extra_variance)
        columns = casadi.horzcat(y, only(finite(H), H) @ now.sensitivity)
        update = kalman.update(type(P).eye(2 * n), D, R, columns, judged.used)
        update = update._replace(
            correction=L @ update.correction[:n, :],
            covariance=symmetric(L @ update.covariance[:n, :n] @ L.T),
        )
        return y, S, judged, update

    @cached_property
    def scatter(self) -> Any:
        """(x, P) to the sigma points, and L."""
        n = len(self.model.states)
        x, P = self.system.symbol.sym("x", n), self.system.symbol.sym("P", n, n)
        L = cholesky(P)
        return function("scatter", [x, P], [sigma_points(self.model.space, x, L), L])

    @cached_property
    def gather(self) -> Any:
        """(centre, images, slopes, Q) to the predicted mean and covariance."""
        n = len(self.model.states)
        symbols = [self.system.symbol.sym("s", n, width) for width in (1, 2 * n, n, n)]
        return function("gather", symbols, list(self._carry(*symbols)))

    def _carry(
        self, centre: Symbolic, images: Symbolic, slopes: Symbolic, Q: Symbolic
    ) -> tuple[Symbolic, Symbolic]:
        space = self.model.space
        rises = space.minus(images, casadi.repmat(centre, 1, images.size2()))
        shift, D = transform(wrap(rises, self._state_cuts), slopes)
        return space.plus(centre, shift), symmetric(D @ D.T + Q)

    def _flow(self, points: Symbolic, u: Symbolic, dt: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Return where one step takes each point, and the error of that."""
        model = self.model
        motion, error = self.transition.move(model.x, model.u, model.dt, casadi.SX(0, 1))
        moved = [motion.x, casadi.SX.zeros(model.x.shape) if error is None else error.x]
        flow = function("flow", [model.x, model.u, model.dt], moved)
        images, errors = flow.map(points.size2())(points, u, dt)
        return images, errors


def _cuts(equations: Symbolic, x: Symbolic, turns: Sequence[float]) -> list[float]:
    """Return the turns of the angles that may jump between sigma points, as atan2 does.

    A linear one cannot, and wrapping it would fold up a belief that is wider than a turn.
    """
    curved = [casadi.depends_on(casadi.jacobian(row, x), x) for row in casadi.vertsplit(equations)]
    return [turn * is_curved for turn, is_curved in zip(turns, curved, strict=True)]


class UnscentedFilter(KalmanFilter):
    """The running UKF. Over a gap, each sigma point is integrated on its own."""

    writer = UnscentedSteps

    def _predict(
        self, x: np.ndarray, P: np.ndarray, u: np.ndarray, dt: float
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.model.linear_dynamics or dt <= 0:
            return super()._predict(x, P, u, dt)
        count = periods_in(self.model, dt)
        scatter, gather = self._transforms
        for left in reversed(range(count)):
            (points, L), then = scatter(x, P), self.model.earlier(u, left * dt / count)
            centre = self._bridge.predict(x, P, then, dt / count)
            images = [self._image(point, P, then, dt / count) for point in points.T]
            with np.errstate(all="ignore"):  # overflow shows as a broken estimate, which is checked
                mean, P = gather(centre.x, np.transpose(images), centre.F @ L, centre.Q)
            x = mean[:, 0]
        return x, P

    def _image(self, point: np.ndarray, P: np.ndarray, u: np.ndarray, dt: float) -> np.ndarray:
        try:
            return self._bridge.predict(point, P, u, dt).x
        except Diverged:
            return np.full_like(point, np.nan)

    @cached_property
    def _transforms(self) -> tuple[Evaluator, Evaluator]:
        steps = self._program.steps
        assert isinstance(steps, UnscentedSteps)
        return Evaluator(steps.scatter), Evaluator(steps.gather)
