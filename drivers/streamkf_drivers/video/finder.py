"""Watch a scene until something in it swings like a pendulum."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from streamkf_drivers.video.blobs import Background
from streamkf_drivers.video.candidate import ROUGH, USELESS, Candidate
from streamkf_drivers.video.follower import Follower
from streamkf_drivers.video.frames import Frame
from streamkf_drivers.video.steadier import Steadier
from streamkf_drivers.video.swings import Swing, find_swings

NOTHING_SWINGS = "nothing in view swings like a pendulum"
_TOO_FLAT = "something swings, but its arc is too flat to show the pivot; give video.pivot"

_INTERVAL = 1 / 42  # s; faster frames are passed over
_WINDOWS = (2.5, 4.0, 6.5, 10.0, 16.0, 26.0)  # s; the spans that are searched for a swing
_PERIODS = 1.75  # that a span must hold
_WARINESS = 2.0  # s for which a doubtful find is passed over, in the hope of a better one
_MOST_FRAMES = 130  # searched in one span, and kept as pictures
_FEWEST_FRAMES = 12


class Finder:
    """Holds a bounded number of small pictures, however long it has to watch."""

    def __init__(
        self,
        first: Frame,
        pivot: complex | None,
        rgb: tuple[int, int, int] | None,
        rivals: Sequence[Swing] = (),
    ) -> None:
        """`pivot` is in the frame's pixels. `rivals` are swings that are not to be taken."""
        self.steadier = Steadier(first.image)
        self.rivals = list(rivals)
        """Once a swing is taken, the others that were in view."""
        self.obstacle = NOTHING_SWINGS
        self._pivot = None if pivot is None else self.steadier.view.to_stage(pivot)
        self._rgb = rgb
        self._pictures: list[Frame] = []
        self._blobs: deque[tuple[float, np.ndarray]] = deque(maxlen=int(_WINDOWS[-1] / _INTERVAL))
        self._background: Background | None = None
        self._background_due = first.time + _WINDOWS[0]
        self._due = {window: first.time + window for window in _WINDOWS}
        self._wariness = _WARINESS
        self._first_offer, self._boldest = math.inf, 0.0

    def watch(self, frame: Frame) -> Follower | None:
        """Take a frame, and return a follower if the pendulum has now been found."""
        time = frame.time
        if self._pictures and time - self._pictures[-1].time < _INTERVAL:
            return None
        self.steadier.follow(frame.image, in_doubt=True)
        self._keep(Frame(time, self.steadier.staged(frame.image)))
        if time >= self._background_due:
            self._renew_background()
        if self._background is not None:
            self._blobs.append((time, self._background.blobs(self._pictures[-1].image, self._rgb)))
        for window, due in self._due.items():
            if time >= due:
                self._due[window] = time + window / 3
                return self._search(time - window, _PERIODS)
        return None

    def conclude(self) -> Follower | None:
        """Make the most of what has been seen, because the video has ended."""
        if len(self._pictures) < _FEWEST_FRAMES:
            return None
        self._renew_background()
        self._wariness = 0
        first, last = self._pictures[0].time, self._pictures[-1].time
        starts = np.linspace(first, last, 6)[:-2]
        return next(filter(None, (self._search(start, 0.9) for start in starts)), None)

    def _keep(self, picture: Frame) -> None:
        pictures = self._pictures
        pictures.append(picture)
        if pictures[0].time < picture.time - _WINDOWS[-1]:
            del pictures[0]
        if len(pictures) > _MOST_FRAMES:  # thin them out, the older the more
            times = np.array([time for time, _ in pictures])
            del pictures[1 + ((times[2:] - times[:-2]) / (times[-1] - times[:-2])).argmin()]

    def _renew_background(self) -> None:
        # At random, because even steps could keep time with the swing.
        pictures, random = self._pictures, np.random.default_rng(0)
        parts = np.array_split(np.arange(len(pictures)), min(15, len(pictures)))
        is_first = self._background is None
        self._background = Background([pictures[random.choice(part)].image for part in parts])
        self._background_due = pictures[-1].time + 1
        self.steadier.anchor(self._background.image)
        if is_first:
            self._blobs += [
                (t, self._background.blobs(image, self._rgb)) for t, image in pictures[:-1]
            ]

    def _search(self, since: float, periods: float) -> Follower | None:
        """Take the most prominent thing that has swung since then."""
        now = self._pictures[-1].time
        candidates = self._candidates(since, periods)
        refused: list[Swing] = []
        for candidate in sorted(candidates, key=lambda candidate: -candidate.merit):
            swing = candidate.swing
            if any(map(swing.keeps_time_with, refused)):  # a part or a shadow of the same thing
                continue
            follower = candidate.follower()
            if follower is None or follower.arc.doubt > USELESS:
                self.obstacle = self.obstacle if follower is None else _TOO_FLAT
                refused.append(swing)
                continue
            boldness = candidate.merit / len(swing.times)
            if boldness < self._boldest / 5 and now < self._first_offer + _WINDOWS[-1]:
                return None  # something far better was passed over, and will show again
            self._first_offer, self._boldest = (
                min(self._first_offer, now),
                max(self._boldest, boldness),
            )
            is_doubtful = candidate.appearance.solidity <= 0.5 or follower.arc.doubt > ROUGH
            if is_doubtful and now < self._first_offer + self._wariness:
                return None
            self.rivals = [other.swing for other in candidates if not other.swing.is_like(swing)]
            return follower
        return None

    def _candidates(self, since: float, periods: float) -> list[Candidate]:
        pictured = {time for time, _ in self._pictures if time >= since}
        if self._background is None or len(pictured) < _FEWEST_FRAMES:
            return []
        recent = [(time, blobs) for time, blobs in self._blobs if time >= since]
        stride = math.ceil(len(recent) / _MOST_FRAMES)
        recent = [row for i, row in enumerate(recent) if i % stride == 0 or row[0] in pictured]
        times, blobs = zip(*recent, strict=True)
        candidates = []
        for swing in find_swings(np.array(times), blobs, periods):
            # The start is left out if it can be spared: a hand may still have been on the bob.
            free = min(since + 0.4 * swing.period, max(since, times[-1] - 1.3 * swing.period))
            pictures = [picture for picture in self._pictures if picture.time >= free]
            shown = np.isin(swing.times, [time for time, _ in pictures]).sum()
            if shown >= _FEWEST_FRAMES and not any(map(swing.is_like, self.rivals)):
                candidates.append(Candidate(swing, pictures, self._background, self._pivot))
        return candidates
