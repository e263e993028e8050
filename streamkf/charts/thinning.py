"""Choose the few rows of a long series that draw the same picture: spikes and gaps stay."""

import math

import numpy as np

_GAP = 10  # usual intervals that make a gap


def extremes(time: np.ndarray, values: np.ndarray, most: int) -> np.ndarray:
    """Return about `most` rows: the lowest and the highest in each slice of time, and both ends.

    A slice with no value at all gives one NaN row, which breaks the line there.
    """
    if len(time) <= most:
        return np.arange(len(time))
    starts = _slices(time, most // 2)
    rows = [np.array([0, len(time) - 1])]
    for pick in (np.fmin, np.fmax):
        best = pick.reduceat(values, starts)
        hits = np.flatnonzero(values == np.repeat(best, np.diff(starts, append=len(time))))
        rows += [hits[np.searchsorted(hits, starts[~np.isnan(best)])], starts[np.isnan(best)]]
    return np.unique(np.concatenate(rows))


def scatter(time: np.ndarray, surprise: np.ndarray, most: int) -> np.ndarray:
    """Return about `most` rows to draw as dots, of those where `surprise` is a number.

    Extremes alone would draw a hollow cloud, so most rows are an even sample.
    """
    present = np.flatnonzero(np.isfinite(surprise))
    if len(present) <= most:
        return present
    time, surprise = time[present], surprise[present]
    even, extreme = _slices(time, most * 7 // 8), extremes(time, surprise, most // 8)
    return np.take(present, np.union1d(even, extreme))


def evenly(length: int, most: int) -> np.ndarray:
    """Return at most `most` rows, at even steps from the first to the last."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def gaps(time: np.ndarray, most: int) -> np.ndarray:
    """Return the rows that follow the `most` longest silences. A change of rate is not one."""
    rows = np.flatnonzero(np.diff(time) > 0) + 1
    if len(rows) < 3:
        return rows[:0]
    steps = time[rows] - time[rows - 1]
    long = np.flatnonzero(steps > _GAP * np.percentile(steps, 90, method="lower"))
    around = np.pad(steps, 2, mode="reflect")[long[:, None] + np.arange(5)]
    long = long[steps[long] > _GAP * np.median(around, axis=1)]
    return np.sort(rows[long[np.argsort(-steps[long])[:most]]])


def _slices(time: np.ndarray, most: int) -> np.ndarray:
    """Return the first row of each of at most about `most` equal slices of time."""
    span, most = time[-1] - time[0], max(most, 1)
    if not span > 0:
        return np.arange(0, len(time), math.ceil(len(time) / most))
    # A few fixed widths, counted from zero, so that a moving window keeps choosing the same rows.
    width = 2 ** (math.ceil(4 * (math.log2(span) - math.log2(most))) / 4)
    return np.flatnonzero(np.diff(np.floor(time / width), prepend=-math.inf))
