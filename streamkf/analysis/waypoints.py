"""Empty samples between the real ones, which keep a long run inside the compiled loop.

An interval that one Runge-Kutta step cannot cover is handed back to Python, at many times the
cost. Where the dynamics are continuous, stopping on the way changes nothing but that.
"""

from typing import Any

import numpy as np

from streamkf.filters.gaps import step_error
from streamkf.filters.kalman import predict
from streamkf.filters.system import system_of
from streamkf.model.equations import Model
from streamkf.runtime.evaluator import function
from streamkf.runtime.rows import over_rows

_MOST_PIECES = 32
_MOST_ROWS = 2_000_000
_PROBED = 50  # estimates


class Waypoints:
    """Cuts intervals into as many pieces as the estimates seen so far have needed."""

    def __init__(self, model: Model, times: np.ndarray) -> None:
        self._times, self._steps = times, np.diff(times)
        self._interval = float(np.median(self._steps)) if len(self._steps) else 0.0
        self._inputs = len(model.inputs)
        self.pieces = 1
        options, method = model.options, system_of(model).transition.method
        applies = method == "runge-kutta" and model.kind in ("kf", "ekf")
        applies &= model.seamless and not options.period and bool((self._steps >= 0).all())
        self._excess = _excess_function(model) if applies else None
        # A gap stays whole, so that it still restarts the filter if it should.
        self._longest = min(2 * self._interval, options.max_gap or np.inf)

    def learn(self, states: np.ndarray, covariances: np.ndarray, u: np.ndarray) -> None:
        """Take more pieces, until nearly all of these estimates can take one in a step."""
        if self._excess is None or not len(states):
            return
        rows = np.linspace(0, len(states) - 1, _PROBED, dtype=int)
        beliefs = (states[rows], covariances[rows].reshape(_PROBED, -1), np.tile(u, (_PROBED, 1)))
        while 2 * self.pieces <= min(_MOST_PIECES, _MOST_ROWS / len(self._times)):
            (excess,) = over_rows(
                self._excess, *beliefs, np.full(_PROBED, self._interval / self.pieces)
            )
            if (excess > 1).mean() < 0.1:
                break
            self.pieces *= 2

    def insert(
        self, samples: np.ndarray, start: float = -np.inf
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return rows of (time, inputs, measurements) with waypoints, and where the real ones are.

        The second is None if nothing was added. No waypoint goes before the time `start`.
        """
        if self.pieces == 1:
            return samples, None
        is_cut = (self._steps > 0) & (self._steps <= self._longest) & (self._times[:-1] >= start)
        counts = np.append(1, np.where(is_cut, self.pieces, 1))
        real = counts.cumsum() - 1
        longer = samples.repeat(
            counts, axis=0
        )  # an input is of the interval that ends at its sample
        longer[:, 0] = np.interp(np.arange(real[-1] + 1), real, self._times)
        longer[:, 1 + self._inputs :] = np.nan
        longer[real] = samples
        return longer, real


def _excess_function(model: Model) -> Any:
    """(x, P, u, dt) to one step's error over what the filter allows."""
    system = system_of(model)
    kind, (n, m, _) = system.symbol, system.sizes
    x, P, u, dt = kind.sym("x", n), kind.sym("P", n, n), kind.sym("u", m), kind.sym("dt")
    motion, error = system.transition.move(x, u, dt, kind(0, 1))
    assert error is not None
    excess = step_error(x, motion, error, kind(m, m), P, predict(P, motion.F, motion.Q))
    return function("excess", [x, P, u, dt], [excess])
