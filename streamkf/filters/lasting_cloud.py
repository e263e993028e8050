"""The lasting errors of inputs, for a filter whose belief is a cloud.

Members draw new errors in each row. What a lasting error adds to their covariance is worked out
along the mean's path, which has none of the noise of a sensitivity fitted to the members.
"""

import numpy as np

from streamkf.filters.cloud import Cloud
from streamkf.filters.gaps import Bridge
from streamkf.filters.lasting import Status, carry
from streamkf.filters.system import System
from streamkf.runtime.evaluator import Evaluator, function


class Ledger:
    """Keeps the memory of `Lasting` up to date. None that it is given is changed."""

    def __init__(self, system: System) -> None:
        model = system.model
        self._layout, self._bridge = system.lasting.layout, Bridge(system)
        self._revision = Evaluator(system.lasting.revision)
        H = model.H
        self._slopes = Evaluator(function("slopes", [model.x, model.u], [H]))

    def move(
        self,
        cloud: Cloud,
        before: np.ndarray,
        u: np.ndarray,
        given: np.ndarray,
        dt: float,
        memory: np.ndarray,
    ) -> tuple[Cloud, np.ndarray | None, np.ndarray]:
        """Return the cloud to move, any covariance to add once it has, and the memory then."""
        shift, added, memory = self._revision(cloud.mean, before, u, given, dt, memory)
        memory = memory[:, 0]
        S, std, status = (self._layout.view(memory, name) for name in self._layout.shapes)
        if not (S.any() or Status.HELD in status):
            return cloud, None, memory
        cloud = cloud._replace(mean=cloud.mean + shift[:, 0])
        _, F, _, G = self._bridge.predict(cloud.mean, cloud.covariance(), u, dt)
        S[:], shared = carry(S, np.diag(std**2), F, G)
        return cloud, F @ added @ F.T + shared, memory

    def update(self, x: np.ndarray, u: np.ndarray, K: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Return the memory after an update of the prediction `x`, with the gain K."""
        memory = memory.copy()
        S, _, status = (self._layout.view(memory, name) for name in self._layout.shapes)
        S[:, status != Status.HELD] = 0
        if S.any():
            (H,) = self._slopes(x, u)
            S -= K @ np.where(np.isfinite(H), H, 0) @ S
        return memory
