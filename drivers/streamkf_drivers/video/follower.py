"""Follow a bob that has been found, from one frame to the next."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from streamkf_drivers.video.arc import Arc, fit_arc
from streamkf_drivers.video.frames import Frame
from streamkf_drivers.video.steadier import View
from streamkf_drivers.video.strip import Sighting, Strip
from streamkf_drivers.video.swings import Swing

_FAINTEST = 0.35  # of its usual strength
_REFRESH_EVERY = 8  # frames
_REFIT_EVERY = 120


class Follower:
    """Keeps a rough guess of its own at where the bob is, so that it needs no filter's help."""

    def __init__(self, strip: Strip, swing: Swing, arc: Arc, sightings: Sequence[Sighting]) -> None:
        self.swing = swing
        self.arc = arc
        """The best circle so far. The strip keeps the rough one that it was laid along."""
        self._strip, self.appearance = strip, strip.appearance
        strengths = np.array([sighting.strength for sighting in sightings])
        self._usual = self._lately = float(np.median(strengths))
        self._variation = float(np.median(abs(strengths / self._usual - 1)))
        self._usual_miss = 0.5 + strip.appearance.half_width / 10
        self.size = strip.appearance.half_width
        """The bob's radius, in pixels of the stage."""
        self.is_in_doubt = True
        """Whether the last frame was not as expected, so that the camera may be to blame."""
        self._widest = float(abs(arc.angles(swing.blobs["point"])).max())
        self._recent: deque[complex] = deque(maxlen=2 * _REFIT_EVERY)
        self._count = 0
        self._interval = float(np.median(np.diff(swing.times)))
        # Wide swings are slower than the stiffness alone would make them.
        self._rest = strip.arc.angle(arc.point(0))
        amplitude = np.ptp(strip.arc.angles(swing.blobs["point"])) / 2
        self._stiffness = (swing.frequency * (1 + amplitude**2 / 16)) ** 2
        self._top_speed = amplitude * swing.frequency * strip.arc.radius
        self.start(float(swing.times[-1]))

    @property
    def roughness(self) -> float:
        """How far the bob usually is from where a smooth swing would put it, in radians."""
        return self._usual_miss / self.arc.radius if self._count > _REFIT_EVERY else 0.0

    def start(self, time: float) -> None:
        """Guess from the swing that was watched. The further off that is, the rougher the guess."""
        arc, times = self._strip.arc, self.swing.times
        periods = math.ceil(max(0, times[0] - time) / self.swing.period)
        now, soon = self.swing.at(time + periods * self.swing.period + np.array([0, 1e-3]))
        self._time = self.seen_at = time
        self._angle, self._rate = arc.angle(now), (arc.angle(soon) - arc.angle(now)) / 1e-3
        self._radius = abs(now - arc.pivot)
        self._miss = self.size + periods * self.swing.amplitude / 2
        self._is_sure = not periods
        self._free_until = -math.inf

    def follow(self, frame: Frame, view: View) -> complex | None:
        """Return where the bob is on the stage, or None if it cannot be seen."""
        if frame.time > self._time:
            self._interval = min(frame.time - self._time, 1.5 * self._interval)
        self._coast(frame.time)
        arc, unseen = self._strip.arc, frame.time - self.seen_at
        expected = arc.point(self._angle, self._radius)
        step = abs(self._rate) * arc.radius * self._interval
        drift = max(0, unseen - self._interval) * self._top_speed * min(1, 0.2 + unseen / 2)
        slack = 2 + 2 * self._miss + drift
        reach = complex(self.size + step + slack, self.size / 2 + slack / 2)
        is_wary = frame.time > self._free_until
        sighting = self._strip.find(frame.image, view, expected, reach, step, is_wary=is_wary)
        self.is_in_doubt = True
        if sighting is None or not self._is_the_bob(sighting, expected, unseen):
            return None
        if unseen < 1.5 * self._interval and self._is_a_repeat(sighting, step):
            return None
        if unseen > 0.5 or not self._is_sure:
            if not self._strip.has_background(frame.image, view):
                return None
            self._is_sure = True
        self._correct(sighting, expected, unseen)
        self._count += 1
        if self._count % _REFRESH_EVERY == 0:
            self._strip.refresh(frame.image, view, sighting.point, step)
        self._recent.append(sighting.point)
        if self._count % _REFIT_EVERY == 0:
            self._refit()
        return sighting.point

    def _is_plain(self, sighting: Sighting) -> bool:
        """Whether it is whole and stands alone, to judge by how much the bob usually varies."""
        # It may fade slowly, as where it swings into shade; what hides it does so at once.
        shortfall = 1 - sighting.strength / min(self._usual, max(self._lately, 0.7 * self._usual))
        is_whole = shortfall < min(
            0.14 if sighting.is_touched else 0.4, 0.12 + 2.5 * self._variation
        )
        return is_whole and not sighting.is_crowded

    def _is_the_bob(self, sighting: Sighting, expected: complex, unseen: float) -> bool:
        """One that is not plain may be half a bob, or a hand; so it must be as expected.

        Only a free swing says what to expect. A hand would be expected where it last was.
        """
        radius = abs(sighting.point - self._strip.arc.pivot)
        stray = min(abs(radius - self._radius), abs(radius - self._strip.arc.radius))
        if stray > 1.5 * self.size + 0.1 * self.swing.amplitude:  # a string keeps its length
            return False
        if self._is_plain(sighting):
            return True
        if self._time > self._free_until:
            return False
        is_as_expected = abs(sighting.point - expected) < 0.7 + 2.5 * self._usual_miss
        is_visible = sighting.strength > _FAINTEST * self._usual
        return is_visible and is_as_expected and self._is_sure and unseen < 1

    def _is_a_repeat(self, sighting: Sighting, step: float) -> bool:
        """Converting a video to another rate repeats frames, at times when they were not taken."""
        return bool(
            step > 3 and self._recent and abs(sighting.point - self._recent[-1]) < step / 10
        )

    def _coast(self, time: float) -> None:
        """Swing on to `time`, by leapfrog steps."""
        elapsed = min(time - self._time, 10 * self.swing.period)
        steps = 1 + int(elapsed * self.swing.frequency * 5)
        dt = elapsed / steps
        for _ in range(steps):
            self._angle += self._rate * dt / 2
            self._rate -= self._stiffness * math.sin(self._angle - self._rest) * dt
            self._angle += self._rate * dt / 2
        self._time = time

    def _correct(self, sighting: Sighting, expected: complex, unseen: float) -> None:
        arc, miss = self._strip.arc, abs(sighting.point - expected)
        error = math.remainder(arc.angle(sighting.point) - self._angle, math.tau)
        is_plain = self._is_plain(sighting)
        gain = 1 - math.exp(-unseen * self.swing.frequency * (16 if is_plain else 4))
        if miss > 2 * self.size + 2 * self._miss and unseen > 3 * self._interval:
            self._rate = 0.0  # it is not where it should be, so its speed is not known either
            miss = max(miss / 2, self._top_speed * self._interval)
        elif unseen:
            self._rate += gain**2 / (2 - gain) * error / unseen
        self._angle += gain * error if unseen else error
        self._radius += gain * (abs(sighting.point - arc.pivot) - self._radius)
        self._miss = max(miss, 0.6 * self._miss)
        self.is_in_doubt = not is_plain or miss > 1 + 4 * self._usual_miss
        self.seen_at = self._time
        sweep = abs(self._rate) / self.swing.frequency
        is_mid_swing = sweep > max(abs(self._angle - self._rest), self.size / 2 / arc.radius)
        if is_mid_swing and is_plain and not sighting.is_touched:
            self._free_until = self._time + 0.4 * self.swing.period  # it will be back by then
        self._learn(sighting.strength, miss if is_plain else self._usual_miss)

    def _learn(self, strength: float, miss: float) -> None:
        """Keep running means of what is usual, over some two seconds."""
        weight = min(0.05, self._interval / 2)
        self._lately += 8 * weight * (strength - self._lately)
        self._usual += weight * (strength - self._usual)
        self._variation += weight * (abs(1 - strength / self._usual) - self._variation)
        self._usual_miss += weight * (min(miss, self.size) - self._usual_miss)

    def _refit(self) -> None:
        """A swing much wider than any so far shows the circle better."""
        points = np.array(self._recent)
        angles = self.arc.angles(points)
        if self.arc.doubt and (widest := float(np.ptp(angles)) / 2) > 1.4 * self._widest:
            arc = fit_arc(points)
            if arc.doubt < self.arc.doubt:
                self.arc, self._widest = arc.hanging_at(self.arc.point(0)), widest
