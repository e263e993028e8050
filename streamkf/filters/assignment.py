"""Values and standard deviations that a caller gives some of the states."""

from typing import NamedTuple

import numpy as np


class Assignment(NamedTuple):
    """Each has an entry for every state, which is NaN for what is to stay as it is."""

    state: np.ndarray
    std: np.ndarray

    @property
    def renewed(self) -> np.ndarray:
        """Which states get a new error, that has nothing to do with any other."""
        return np.asarray(np.isfinite(self.std))

    def mean(self, x: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(self.state), self.state, x)

    def covariance(self, P: np.ndarray) -> np.ndarray:
        kept = ~self.renewed
        return np.where(np.outer(kept, kept), P, np.diag(np.where(kept, 0, self.std**2)))

    def after(self, earlier: "Assignment | None") -> "Assignment":
        """Return the one assignment that does what both do."""
        if earlier is None:
            return self
        return Assignment(self.mean(earlier.state), np.where(self.renewed, self.std, earlier.std))
