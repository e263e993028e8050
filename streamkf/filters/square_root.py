"""A filter and smoother on square roots, for where a covariance has too few digits.

The state is x = mean + L ξ, with ξ of unit variance. Each row rotates ξ and the new noises into
a part that the measurements fix, the next ξ, and a part that nothing later sees. Going back
undoes the rotations, so no covariance is ever subtracted or inverted.
"""

from typing import NamedTuple

import numpy as np

from streamkf.filters.roots import root, whitening

_ROUNDING = 1e-15  # a measurement with this share of news in it repeats those before it


class Row(NamedTuple):
    """A linear step, in deviations from another filter's estimates, which moved by `update`.

    x⁻ = F x + noise of covariance Q        y = H x⁻ + noise of covariance R        x⁺ = x⁻ - update
    """

    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    y: np.ndarray
    update: np.ndarray


class _Link(NamedTuple):
    """A belief, and its ξ in terms of the next: ξ = fixed + carried ξ⁺ + free (unit noise)."""

    mean: np.ndarray
    L: np.ndarray
    fixed: np.ndarray
    carried: np.ndarray
    free: np.ndarray


class RootFilter:
    """Takes rows one by one, and keeps what the way back needs."""

    def __init__(self, covariance: np.ndarray) -> None:
        self.mean, self.L = np.zeros(len(covariance)), root(covariance)
        self._links: list[_Link] = []

    def step(self, row: Row) -> None:
        mean, N = row.F @ self.mean, root(row.R)
        spread = np.hstack([row.F @ self.L, root(row.Q)])
        sensors = np.hstack([row.H @ spread, N])
        states = np.hstack([spread, np.zeros((len(mean), N.shape[1]))])
        T, rotation, used = _triangulate(sensors, states)
        k, rank = len(used), T.shape[1]
        news = np.linalg.solve(T[:k, :k], (row.y - row.H @ mean)[used])
        own = rotation[: self.L.shape[1]]
        self._links.append(
            _Link(self.mean, self.L, own[:, :k] @ news, own[:, k:rank], own[:, rank:])
        )
        self.mean, self.L = mean + T[k:, :k] @ news - row.update, T[k:, k:]

    def smooth(self, last: tuple[np.ndarray, np.ndarray] | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and covariances from the start on, given the last one's if known."""
        xi, S = np.zeros(self.L.shape[1]), np.eye(self.L.shape[1])
        if last is not None:
            W = whitening(self.L @ self.L.T)
            inverse = (W @ self.L).T @ W
            xi = inverse @ (last[0] - self.mean)
            S = np.hstack([inverse @ root(last[1]), S - inverse @ self.L])
        means, roots = [self.mean + self.L @ xi], [self.L @ S]
        for link in reversed(self._links):
            xi = link.fixed + link.carried @ xi
            S = np.transpose(np.linalg.qr(np.hstack([link.carried @ S, link.free]).T, mode="r"))
            means.append(link.mean + link.L @ xi)
            roots.append(link.L @ S)
        return np.array(means[::-1]), np.array([A @ A.T for A in roots[::-1]])


def _triangulate(
    sensors: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Return T, Θ and the sensors that tell something, with [sensors; states] Θ = [T 0].

    Each reflection pivots on its row's largest entry, which keeps the digits of the small ones.
    """
    k, (n, width) = len(sensors), states.shape
    A, used, rank = np.vstack([sensors, states, np.eye(width)]), [], 0
    floors = _ROUNDING * np.linalg.norm(sensors, axis=1)
    for i in range(k + n):
        rest = A[:, rank:]
        length = np.linalg.norm(rest[i])
        if length <= (floors[i] if i < k else 0):
            continue
        pivot = abs(rest[i]).argmax()
        rest[:, [0, pivot]] = rest[:, [pivot, 0]]
        v = rest[i] / length
        v[0] += np.copysign(1, v[0])
        rest -= np.outer(rest @ v, v / abs(v[0]))
        rest[i, 1:] = 0
        rank += 1
        used += [i] * (i < k)
    return A[[*used, *range(k, k + n)], :rank], A[k + n :], used
