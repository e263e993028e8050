"""Undo a conversion to a higher frame rate, which shows some pictures more than once."""

import math
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamkf_drivers.video.frames import Frame

_SIDE = 240  # pixels; pictures are compared at about this size, which averages their noise away
_NOISE = 5  # levels by which a codec may change a picture that it is given again
_MOTION = 20  # levels; a smaller change may be a sensor's noise, or a key frame
_LONGEST_RUN = 3  # frames that show one picture
_FEWEST_REPEATS = 6
_LEAST_SHARE = 0.1  # of the frames that are repeats; 25 to 30 has a sixth
_ENOUGH = 60  # frames with motion and too few repeats, after which the rest is not read
_MOST_EXCEPTIONS = 0.05  # of the frames that would be dropped


class Cadence(NamedTuple):
    """Frame i shows picture number floor(`share` * i + `phase`)."""

    share: float
    phase: float
    interval: float
    """Between the file's frames, in seconds."""

    def is_new(self, index: np.ndarray | int) -> np.ndarray:
        return np.asarray((self.share * index + self.phase) % 1 < self.share)


class Retimed:
    """The frames that are no repeats, each at the time when it was taken."""

    def __init__(self, frames: Iterable[Frame], cadence: Cadence, counters: Counter[str]) -> None:
        self._frames, self._cadence, self._counters = frames, cadence, counters

    def __iter__(self) -> Iterator[Frame]:
        share, phase, interval = self._cadence
        self._counters["repeated_frames"] = 0
        for index, (time, image) in enumerate(self._frames):
            if index and not self._cadence.is_new(index):
                self._counters["repeated_frames"] += 1
            else:
                pictures = math.floor(share * index + phase)
                yield Frame(time + (pictures / share - index) * interval, image)


def find_cadence(frames: Iterable[Frame], stopping: threading.Event) -> Cadence | None:
    """Return the pattern in which these frames repeat, if they keep to one."""
    times, changes = [], []
    for time, change in takewhile(lambda _: not stopping.is_set(), _changes(frames)):
        times.append(time)
        changes.append(change)
        if len(changes) % _ENOUGH == 0:
            indices, is_new = _evidence(np.array(changes))
            if len(indices) >= _ENOUGH and is_new.mean() > 1 - _LEAST_SHARE / 2:
                return None
    if len(changes) <= 2 * _FEWEST_REPEATS:
        return None
    indices, is_new = _evidence(np.array(changes))
    repeats = int((~is_new).sum())
    if repeats < max(_FEWEST_REPEATS, _LEAST_SHARE * len(indices)):
        return None
    cadence = Cadence(*_fit(indices, is_new), (times[-1] - times[0]) / (len(times) - 1))
    # Where a swing turns, a new picture may well look like a repeat. The reverse has no excuse.
    dropped = is_new[~cadence.is_new(indices)]
    is_kept_to = len(dropped) > repeats / 2 and dropped.mean() <= _MOST_EXCEPTIONS
    return cadence if is_kept_to else None


def _changes(frames: Iterable[Frame]) -> Iterator[tuple[float, float]]:
    """Yield each frame's time, and the most that any spot has changed since the one before."""
    previous = None
    for time, image in frames:
        while max(image.shape) > 1.4 * _SIDE:
            image = cv2.pyrDown(image)
        small = cv2.blur(image, (3, 3))
        is_comparable = previous is not None and previous.shape == small.shape
        yield time, cv2.norm(small, previous, cv2.NORM_INF) if is_comparable else 0.0
        previous = small


def _evidence(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the frames that have motion on both sides, and whether each is a new picture.

    A still picture cannot tell, so a still scene gives no evidence at all.
    """
    highest = sliding_window_view(np.pad(changes, _LONGEST_RUN), _LONGEST_RUN).max(axis=1)
    around = np.minimum(highest[: len(changes)], highest[_LONGEST_RUN + 1 :])
    allowed = _NOISE + 0.1 * around
    is_new, is_repeat = changes > 1.7 * allowed, changes < allowed
    indices = np.flatnonzero((around > _MOTION) & (is_new | is_repeat))
    return indices, is_new[indices]


def _fit(indices: np.ndarray, is_new: np.ndarray) -> tuple[float, float]:
    """Return the share and the phase that tell the new pictures best from the repeats."""
    signal = np.zeros(8 * (indices[-1] + 1))
    signal[indices] = is_new - is_new.mean()
    shares = np.arange(len(signal)) / len(signal)
    rough = shares[(abs(np.fft.fft(signal)) * (abs(shares - is_new.mean()) < 0.08)).argmax()]
    # Most rates are in a simple ratio, so that is tried first. 25 to 29.97 slips away from one.
    simple = min((round(rough * n) / n for n in range(2, 13)), key=lambda r: abs(r - rough))
    steps = np.array(sorted(range(-40, 41), key=abs)) / (40 * len(signal))
    fits = [(*_phase(indices, is_new, share), share) for share in (simple, *(rough + steps))]
    _, phase, share = min(fits, key=lambda fit: fit[0] - 2 * (fit[2] == simple))
    return float(share), phase


def _phase(indices: np.ndarray, is_new: np.ndarray, share: float) -> tuple[int, float]:
    """Return the fewest exceptions that any phase leaves, and the middle of those that do."""
    bins = 1200
    places = np.round(share * indices * bins).astype(int) % bins
    votes = np.bincount(places, np.where(is_new, 1, -1), bins)
    sums, width = np.cumsum(np.concatenate([[0], votes, votes])), round(share * bins)
    scores = sums[width : width + bins] - sums[:bins]
    starts = np.flatnonzero(scores == scores.max()) - 0.5
    middle = np.angle(np.exp(1j * math.tau * starts / bins).sum()) / math.tau
    return int(is_new.sum() - scores.max()), float(-middle % 1)
