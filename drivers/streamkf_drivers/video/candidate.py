"""Something that swings: is it a pendulum's bob, and where is its pivot?"""

import math
from collections.abc import Sequence

import numpy as np

from streamkf_drivers.video.appearance import Appearance
from streamkf_drivers.video.arc import Arc, arc_about, fit_arc
from streamkf_drivers.video.blobs import Background
from streamkf_drivers.video.follower import Follower
from streamkf_drivers.video.frames import Frame
from streamkf_drivers.video.free_swing import fit_free_swing
from streamkf_drivers.video.steadier import View
from streamkf_drivers.video.strip import Sighting, Strip
from streamkf_drivers.video.suspension import arc_by_suspension
from streamkf_drivers.video.swings import Swing, harmonics

FINE, ROUGH, USELESS = 0.01, 0.03, 0.3
"""Doubts of an arc."""

_FAINTEST = 0.15  # strength
_LEAST_CONTRAST = 2.5
_MISFIT, _STRAY, _FADING = 0.013, 0.07, 0.35  # of the amplitude, where two periods were seen
_GRAIN = 0.25  # pixels of misfit that mean nothing


class Candidate:
    """A swing, with the pictures of the stage that show it."""

    def __init__(
        self, swing: Swing, pictures: Sequence[Frame], background: Background, pivot: complex | None
    ) -> None:
        """`pivot` is the user's, if one was given."""
        self.swing = swing
        self._pictures, self._background, self._pivot = pictures, background, pivot
        self._rough = self._arc_through(swing.blobs["point"])
        self.appearance = Appearance(swing, self._rough, pictures, background.image)
        # What is long and thin is more likely the rod than the bob on its end.
        plumpness = min(1, self.appearance.half_width / self.appearance.half_height)
        self.merit = swing.prominence * self.appearance.solidity * math.sqrt(plumpness)
        self.is_uneven = False
        """Whether `follower` found that it does not keep time as a pendulum does."""

    def follower(self) -> Follower | None:
        """Search the pictures again, by appearance. Return None if that finds no pendulum."""
        if self.appearance.contrast < _LEAST_CONTRAST:
            return None
        swing, times = self.swing, np.array([time for time, _ in self._pictures])
        images = [image for _, image in self._pictures]
        strip = Strip(self._rough, self.appearance, images, swing.at(times))
        found = self._sightings(strip, times)
        strength = np.median([sighting.strength for sighting in found.values()] or [0])
        whole = [index for index, sighting in found.items() if sighting.strength > 0.75 * strength]
        if strength < _FAINTEST or len(whole) < max(10, len(times) / 2):
            return None
        points = np.array([found[index].point for index in whole])
        terms = harmonics(swing.frequency * (times[whole] - swing.middle))
        misfits = abs(points - terms @ np.linalg.lstsq(terms, points)[0])
        half_width = self.appearance.half_width
        allowed = 0.04 * swing.amplitude + min(0.08 * swing.amplitude, 2 * half_width)
        if np.percentile(misfits, 85) > allowed:
            return None

        def centred(arc: Arc) -> Arc:
            """Down is the middle of the swing, however the camera is tilted."""
            free = fit_free_swing(times[whole], arc.angles(points), swing.frequency)
            return arc.hanging_at(arc.point(free.middle)) if free else arc

        arc = centred(self._arc_through(points))
        self.is_uneven = not self._swings_freely(times[whole], points, arc)
        if self.is_uneven:
            return None
        if self.appearance.blends_with_shadow and self._pivot is None:
            arc = arc._replace(doubt=max(arc.doubt, ROUGH))
        if arc.doubt > FINE:
            arc = centred(self._helped_by_suspension(arc, points, [images[i] for i in whole]))
        if arc.down.imag < -0.3 and self._pivot is None:  # a waving hand, a wiper, a metronome
            return None
        return Follower(strip, swing, arc, list(found.values()))

    def _swings_freely(self, times: np.ndarray, points: np.ndarray, arc: Arc) -> bool:
        """An arm or a wave also goes to and fro, but no two of its swings are quite alike.

        The fewer the swings, the more easily that is missed, so the more alike they must be.
        """
        free = fit_free_swing(times, arc.angles(points), self.swing.frequency)
        if free is None or not free.is_natural:
            return False
        repeats = np.ptp(times) / self.swing.period - 1
        strays = abs(abs(points - arc.pivot) - arc.radius) / self.swing.amplitude
        grain = _GRAIN / self.swing.amplitude
        return bool(
            np.percentile(free.misfits, 80) < grain + _MISFIT * repeats
            and np.percentile(strays, 80) < grain + _STRAY * repeats**2
            and -free.growth < _FADING * repeats
        )

    def _arc_through(self, points: np.ndarray) -> Arc:
        return fit_arc(points) if self._pivot is None else arc_about(self._pivot, points)

    def _sightings(self, strip: Strip, times: np.ndarray) -> dict[int, Sighting]:
        """Return the bob by picture, where it is near the swing's path."""
        swing, found = self.swing, {}
        slack = 2 + self.appearance.half_width + 0.05 * swing.amplitude
        steps = swing.speed(times) * np.diff(swing.times).min()
        for index, (point, step) in enumerate(zip(swing.at(times), steps, strict=True)):
            reach = complex(slack + step / 2, slack)
            if sighting := strip.find(self._pictures[index].image, View(), point, reach, step):
                found[index] = sighting
        return found

    def _helped_by_suspension(self, arc: Arc, points: np.ndarray, images: list[np.ndarray]) -> Arc:
        """Return the arc that the string or rod shows, if that is the better one."""
        if arc.down.imag < 0:  # it seems to bend the wrong way
            arc = arc._replace(pivot=2 * arc.point(0) - arc.pivot, down=-arc.down, doubt=math.inf)
        widest = np.argsort(-abs(arc.angles(points)))[: len(points) // 3]
        changes = [self._background.difference(images[i]) for i in widest]
        other = arc_by_suspension(arc, points[widest], changes, self.appearance.half_width)
        if other is None or other.doubt > arc.doubt:
            return arc
        disagreement = abs(other.radius / arc.radius - 1)
        return arc if arc.doubt < ROUGH and disagreement > 5 * arc.doubt + ROUGH else other
