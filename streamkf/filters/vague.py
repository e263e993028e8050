"""Smoothing on square roots, for the rows that a vague belief has left with too few digits."""

import logging
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from streamkf.filters.gaps import Bridge
from streamkf.filters.retrace import (
    by_row,
    correction_of,
    difference,
    predictions,
    revision_of,
    sensors_of,
    shifted,
)
from streamkf.filters.roots import whitening
from streamkf.filters.square_root import RootFilter, Row
from streamkf.filters.system import System
from streamkf.runtime.evaluator import Evaluator, function

log = logging.getLogger(__name__)

_COLLAPSE = 1e6  # a variance that falls by this much in one row has cost the covariance its digits
_AGREED = 1e-6  # standard deviations; this near, the filter is as good as the square roots
_WIDEST = 1e14  # square roots lose their digits too, where a std falls by more than this
_ROWS = 256  # rows linearised at a time, for the square roots


def redo_vague(
    system: System,
    bridge: Bridge,
    records: np.ndarray,
    smoothed: np.ndarray,
    stretches: list[np.ndarray],
) -> None:
    """Mend `smoothed` in each stretch of linked rows where a variance collapses."""
    layout, lost = system.estimate, []
    for rows in stretches:
        P0 = starting_covariance(system, records[rows[0]])
        after = layout.view(records, "covariance").diagonal(0, 1, 2)[rows]
        falls = (np.vstack([P0.diagonal(), after[:-1]]) / _COLLAPSE > after) & (after > 0)
        if len(collapses := np.flatnonzero(falls.any(axis=1))):
            parts = records[rows, : layout.size], smoothed[rows]
            redone, is_lost = _on_roots(system, bridge, *parts, P0, collapses[-1])
            smoothed[rows[: len(redone)]] = redone
            lost += [layout.view(redone[0], "time")] * is_lost
    if lost:
        log.warning(
            "The smoothed estimates from %g s on, and their stds, may be wrong: the belief there "
            "is too vague for the arithmetic. Give the states a smaller starting std.",
            lost[0],
        )


def starting_covariance(system: System, record: np.ndarray) -> np.ndarray:
    """Return the covariance of a filter that started at this record."""
    channels = (system.estimate.view(record, name) for name in ("inputs", "measured"))
    return Evaluator(_start(system))(*channels)[0]


@lru_cache(maxsize=64)
def _start(system: System) -> Any:
    return function("start", [system.model.u, system.model.z], [system.model.P0])


def _on_roots(
    system: System,
    bridge: Bridge,
    records: np.ndarray,
    smoothed: np.ndarray,
    P0: np.ndarray,
    at_least: int,
) -> tuple[np.ndarray, bool]:
    """Return a stretch's first rows, redone on square roots, and whether even those fall short.

    They reach to where the filter has recovered, from where `smoothed` is right, or to the end.
    """
    x, P = (system.estimate.view(records, name) for name in ("state", "covariance"))
    start = first_update(system, records[:1], P0)
    roots, last = RootFilter(P[0] if start is None else P0), None
    if start is not None:
        roots.step(start)
    end, spreads = 0, [np.linalg.norm(roots.L, axis=1)]
    for end, row in enumerate(_linearised(system, bridge, records), 1):
        roots.step(row)
        spreads.append(std := np.linalg.norm(roots.L, axis=1))
        if end >= at_least and _agree(roots, P[end], std):
            mean, covariance = (
                system.estimate.view(smoothed[end], f) for f in ("state", "covariance")
            )
            last = difference(system.model, mean, x[end]), covariance
            break
    shifts, covariances = (part[-end - 1 :] for part in roots.smooth(last))
    stds = np.sqrt(covariances.diagonal(0, 1, 2))
    is_lost = ((np.array(spreads) > _WIDEST * stds) & (stds > 0)).any()
    if start is None:
        rank = whitening(P[0], 1 / _COLLAPSE**2).any(axis=1).sum()
        is_lost |= rank < np.count_nonzero(P[0].diagonal())
    return by_row(revision_of(system), records[: end + 1], shifts, covariances)[0], bool(is_lost)


def _agree(roots: RootFilter, P: np.ndarray, std: np.ndarray) -> bool:
    """Return whether the filter has the same belief, in every direction."""
    if (abs(roots.mean) > _AGREED * std).any():
        return False
    own = roots.L @ roots.L.T
    W = whitening(own)
    return bool(max(abs(W @ (P - own) @ W.T).max(), abs(W @ roots.mean).max()) <= _AGREED)


def first_update(system: System, records: np.ndarray, P0: np.ndarray) -> Row | None:
    """Return the update that made one record of P0, or None if it came of another belief."""
    x = system.estimate.view(records, "state")
    update = by_row(correction_of(system), records, x, P0[np.newaxis])[0]
    ((H, R, y, S),) = sensed(system, records, shifted(system.model, x, -update))
    if not (len(y) and np.allclose((H @ P0 @ H.T + R).diagonal(), S, rtol=_AGREED, atol=0)):
        return None
    return Row(np.eye(len(P0)), np.zeros_like(P0), H, R, y, update[0])


def _linearised(system: System, bridge: Bridge, records: np.ndarray) -> Iterator[Row]:
    """Yield the step to each record but the first, about the filter's estimates."""
    for first in range(0, len(records) - 1, _ROWS):
        block = records[first : first + _ROWS + 1]
        _, predicted, F, Q, _ = predictions(system, bridge, block, np.full(len(block) - 1, True))
        updates = difference(system.model, system.estimate.view(block[1:], "state"), predicted)
        for i, (H, R, y, _) in enumerate(sensed(system, block[1:], predicted)):
            yield Row(F[i], Q[i], H, R, y, updates[i])


def sensed(
    system: System, records: np.ndarray, predicted: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield H, R, the innovations and the filter's variances of them, for the sensors it used."""
    n, _, k = system.sizes
    for H, R, y, S, used in zip(*by_row(sensors_of(system), records, predicted), strict=True):
        kept = used > 0
        yield H.reshape(n, k).T[kept], R.reshape(k, k)[kept][:, kept], y[kept], S[kept]
