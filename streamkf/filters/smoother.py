"""The Rauch-Tung-Striebel smoother: each estimate, given the samples after it as well."""

import numpy as np

from streamkf.filters.gaps import Bridge
from streamkf.filters.gaussian import program_of
from streamkf.filters.lasting_smoother import has_lasting, redo_lasting
from streamkf.filters.retrace import by_row, correction_of, jumps_of, predictions, revision_of
from streamkf.filters.roots import whitening
from streamkf.filters.system import System
from streamkf.filters.vague import redo_vague
from streamkf.model.equations import Model

# A direction with less than this share of the predicted variance counts as known. Going
# backwards magnifies the rounding in it by the inverse of its share.
_KNOWN = 1e-12
_BLOCK = 2**18  # numbers worked on together


def smooth(model: Model, records: np.ndarray, resets: np.ndarray) -> np.ndarray:
    """Return a Kalman filter's records with their states, covariances and outputs smoothed.

        xˢ - x = C (xˢ⁺ - x⁻)        Pˢ = (I - C F) P (I - C F)ᵀ + C Q Cᵀ + C Pˢ⁺ Cᵀ

    Nothing is carried back over a restart, or over the jump that ends a lock-out. Rows that
    a vague belief has left with too few digits are worked out again on square roots, and so are
    those that share an input's error.
    """
    program = program_of(model)
    system, bridge = program.system, Bridge(program.system, program.library)
    layout = system.estimate
    smoothed = records[:, : layout.size].copy()
    rows = _in_sequence(layout.view(smoothed, "time").tolist(), resets.tolist())
    if len(rows) < 2:
        return smoothed
    shift, P = np.zeros(len(model.states)), layout.view(smoothed[rows[-1]], "covariance")
    length, is_cut = max(1, _BLOCK // layout.size), np.empty(len(rows) - 1, dtype=bool)
    for first in reversed(range(0, len(rows) - 1, length)):
        block = rows[first : first + length + 1]
        linked = resets[block[:-1]] == resets[block[1:]]
        gains, corrections, covariances, cut = _links(system, bridge, smoothed[block], linked)
        is_cut[first : first + length] = cut
        shifts = np.empty_like(corrections)
        for i in reversed(range(len(gains))):
            C = gains[i]
            shift = shifts[i] = C.dot(corrections[i] + shift)
            P = covariances[i] = covariances[i] + C.dot(P).dot(C.T)
        own = block[:-1]
        (smoothed[own],) = by_row(revision_of(system), smoothed[own], shifts, covariances)
    others = []
    for stretch in np.split(rows, np.flatnonzero(is_cut) + 1):
        if model.noisy and len(stretch) > 1 and has_lasting(system, records[stretch]):
            smoothed[stretch] = redo_lasting(system, bridge, records[stretch, : layout.size])
        else:
            others.append(stretch)
    redo_vague(system, bridge, records, smoothed, others)
    return smoothed


def _in_sequence(times: list[float], resets: list[int]) -> list[int]:
    """Return the rows, without those whose stamp was wild and that the filter took back."""
    rows: list[int] = []
    for row, place in enumerate(zip(resets, times, strict=True)):
        while rows and (resets[rows[-1]], times[rows[-1]]) > place:
            rows.pop()
        rows.append(row)
    return rows


def _links(
    system: System, bridge: Bridge, records: np.ndarray, linked: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each record but the last, return the gain C = P Fᵀ (P⁻)⁺, what the next update added
    to x⁻, the terms of Pˢ that do not depend on later ones, and whether the link is cut."""
    dt, predicted, F, Q, _ = predictions(system, bridge, records, linked)
    P, identity = system.estimate.view(records[:-1], "covariance"), np.eye(system.sizes[0])
    prior = F @ P @ F.mT + Q
    corrections, is_cut = by_row(correction_of(system), records[1:], predicted, prior)
    cut = is_cut[:, 0] > 0
    F[cut] = Q[cut] = corrections[cut] = 0

    W = whitening(prior, _KNOWN)
    C = P @ (W @ F).mT @ W
    C[(dt == 0) & ~cut & ~jumps_of(system, records)] = identity
    A = identity - C @ F
    return C, corrections, A @ P @ A.mT + C @ Q @ C.mT, cut
