"""The Rauch-Tung-Striebel smoother: each estimate, given the samples after it as well."""

from contextlib import suppress
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np

from streamkf.filters import kalman, outliers
from streamkf.filters.base import Diverged
from streamkf.filters.gaps import Bridge
from streamkf.filters.gaussian import program_of
from streamkf.filters.records import with_belief
from streamkf.filters.roots import whitening
from streamkf.filters.symbolic import any_of, diagonal, finite, pack, symmetric, unpack, wrap
from streamkf.filters.system import System
from streamkf.model.equations import Model
from streamkf.model.expressions import Symbolic
from streamkf.runtime.evaluator import Evaluator, function

# A direction with less than this share of the predicted variance counts as known. Going
# backwards magnifies the rounding in it by the inverse of its share.
_KNOWN = 1e-12
_WIDENED = 1.01  # an innovation variance this far over the model's shows the end of a lock-out
_BLOCK = 2**18  # numbers worked on together


def smooth(model: Model, records: np.ndarray, resets: np.ndarray) -> np.ndarray:
    """Return a Kalman filter's records with their states, covariances and outputs smoothed.

        xˢ - x = C (xˢ⁺ - x⁻)        Pˢ = (I - C F) P (I - C F)ᵀ + C Q Cᵀ + C Pˢ⁺ Cᵀ

    Nothing is carried back over a restart, or over the jump that ends a lock-out.
    """
    program = program_of(model)
    system, bridge = program.system, Bridge(program.system, program.library)
    layout = system.estimate
    smoothed = records[:, : layout.size].copy()
    rows = _in_sequence(layout.view(smoothed, "time").tolist(), resets.tolist())
    if len(rows) < 2:
        return smoothed
    shift, P = np.zeros(len(model.states)), layout.view(smoothed[rows[-1]], "covariance")
    length = max(1, _BLOCK // layout.size)
    for first in reversed(range(0, len(rows) - 1, length)):
        block = rows[first : first + length + 1]
        linked = resets[block[:-1]] == resets[block[1:]]
        gains, corrections, covariances = _links(system, bridge, smoothed[block], linked)
        shifts = np.empty_like(corrections)
        for i in reversed(range(len(gains))):
            C = gains[i]
            shift = shifts[i] = C.dot(corrections[i] + shift)
            P = covariances[i] = covariances[i] + C.dot(P).dot(C.T)
        own = block[:-1]
        (smoothed[own],) = _by_row(_revised(system), smoothed[own], shifts, covariances)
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
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each record but the last, return the gain C = P Fᵀ (P⁻)⁺, what the next update added
    to x⁻, and the terms of Pˢ that do not depend on later ones."""
    time, x, P, u = (
        system.estimate.view(records, name) for name in ("time", "state", "covariance", "inputs")
    )
    P, identity = P[:-1], np.eye(x.shape[1])
    dt = _by_row(_elapsed(system), time[:-1], time[1:])[0][:, 0]
    predicted, F, Q = (np.full(like.shape, np.nan) for like in (x[1:], P, P))
    for i in np.flatnonzero(linked):
        with suppress(Diverged):
            predicted[i], F[i], Q[i] = bridge.predict(x[i], P[i], u[i + 1], dt[i])
    prior = F @ P @ F.mT + Q
    corrections, is_cut = _by_row(_correction(system), records[1:], predicted, prior)
    cut = is_cut[:, 0] > 0
    F[cut] = Q[cut] = corrections[cut] = 0

    W = whitening(prior, _KNOWN)
    C = P @ (W @ F).mT @ W
    C[(dt == 0) & ~cut] = identity
    A = identity - C @ F
    return C, corrections, A @ P @ A.mT + C @ Q @ C.mT


def _by_row(one: Any, *tables: np.ndarray) -> list[np.ndarray]:
    """Apply a function of columns to each row of some tables."""
    count = len(tables[0])
    results = Evaluator(one.map(count))(*(table.reshape(count, -1).T for table in tables))
    return [result.T for result in results]


def _elapsed(system: System) -> Any:
    before, now = casadi.SX.sym("before"), casadi.SX.sym("now")
    return function("elapsed", [before, now], [system.elapsed(before, now)])


def _arguments(system: System) -> tuple[list[Symbolic], SimpleNamespace, Symbolic, Symbolic]:
    """Return three columns of symbols, then the record, vector and covariance that they hold."""
    n = system.sizes[0]
    symbols = [system.symbol.sym("s", size) for size in (system.estimate.size, n, n * n)]
    P = symmetric(casadi.reshape(symbols[2], n, n))
    return symbols, unpack(system.estimate, symbols[0]), symbols[1], P


@lru_cache(maxsize=64)
def _correction(system: System) -> Any:
    """(record, x⁻, P⁻) to what its update added to x⁻, and whether the filter left the model.

    This is worked out again from the innovations. The difference of two states would lose
    it in their rounding wherever a state is known to many digits.
    """
    options, k = system.model.options, system.sizes[2]
    symbols, record, x, P = _arguments(system)
    y, S, present = record.innovation, record.innovation_variance, finite(record.innovation)
    _, H, R = system.sensors(wrap(x, system.model.state_turns), record.inputs)
    no_memory = system.symbol.zeros(*outliers.memory_shape(options, k))
    judged = outliers.judge(options, record.time, y, S, present, no_memory)
    update = kalman.update(P, H, R + casadi.diag(judged.extra_variance), y, judged.used)
    is_cut = casadi.logic_not(finite(casadi.sum1(casadi.veccat(update.correction, P))))
    if options.outliers != "keep":
        is_cut += any_of(present * (_WIDENED * (casadi.sum2(H @ P * H) + diagonal(R)) < S))
    return function("correction", symbols, [update.correction, is_cut])


@lru_cache(maxsize=64)
def _revised(system: System) -> Any:
    """(record, change of state, covariance) to the record with those, and outputs to match."""
    symbols, record, shift, P = _arguments(system)
    P -= casadi.diag(casadi.fmin(diagonal(P), 0))
    fields = with_belief(system, record, record.state + shift, P)
    return function("revised", symbols, [pack(system.estimate, **fields)])
