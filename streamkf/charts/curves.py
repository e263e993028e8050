"""A stretch of a stream as plain columns, and what its status message says about them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from pydantic import BaseModel, FiniteFloat

from streamkf.words import DROPPED

Columns = dict[str, np.ndarray]

_LARGE = 1e6  # seconds; a clock that starts beyond this is shown from its start
_DATES = (3e8, 1e10)  # seconds that pass for Unix time


@dataclass(frozen=True)
class Curves:
    """Columns of equal length, with NaN where there is nothing."""

    time: np.ndarray
    """Seconds along the time axis; it never goes back."""
    nis: np.ndarray
    resets: np.ndarray
    states: Sequence[str]
    value: Columns
    """States, then outputs."""
    std: Columns
    measured: Columns
    innovation: Columns
    outlier: Columns
    """1 where a measurement was rejected or down-weighted."""

    @property
    def freedom(self) -> np.ndarray:
        """How many measurements each row has."""
        return sum((np.isfinite(x) for x in self.measured.values()), np.zeros(len(self.time)))

    def vectors(self, axes: str) -> dict[str, list[str]]:
        """Return the quantities whose names differ only by ending in each of `axes`, by stem."""
        stems = (name[:-1] for name in self.value if name.endswith(axes[0]))
        found = {stem: [stem + axis for axis in axes] for stem in stems}
        return {stem: parts for stem, parts in found.items() if self.value.keys() >= set(parts)}


def wrapped(difference: np.ndarray, turn: float) -> np.ndarray:
    """Return differences of angles the short way round. A `turn` of 0 is not an angle's."""
    return (difference + turn / 2) % turn - turn / 2 if turn else difference


class TimeAxis:
    """Turns a source's clock into readable seconds. Where the clock goes back, the axis goes on."""

    def __init__(self, first: float) -> None:
        self._origin = self._shift = first if abs(first) > _LARGE else 0.0
        self._last = first

    def place(self, timestamp: float) -> float:
        if timestamp < self._last:
            self._shift -= self._last - timestamp
        self._last = timestamp
        return self.find(timestamp)

    def find(self, timestamp: float) -> float:
        """Return where a time of the present clock lies, without moving on to it."""
        return timestamp - self._shift

    @property
    def is_the_clock(self) -> bool:
        """Whether the axis shows the source's own times."""
        return self._origin == self._shift == 0

    @property
    def title(self) -> str:
        if _DATES[0] < self._origin < _DATES[1]:
            title = (
                f"seconds since {datetime.fromtimestamp(self._origin, UTC):%Y-%m-%d %H:%M:%S} UTC"
            )
        else:
            title = f"seconds since {self._origin:.3f}" if self._origin else "time (s)"
        return (
            title if self._shift == self._origin else f"{title}, joined where the clock went back"
        )


class SourceStatus(BaseModel):
    uri: str = ""
    phase: str = ""
    note: str = ""
    counters: dict[str, float] = {}


class Finding(BaseModel):
    kind: str = ""
    text: str = ""
    verdict: str = "good"


class Replay(BaseModel):
    position: FiniteFloat = 0.0
    speed: FiniteFloat | None = 1.0
    seeking: bool = False


class Status(BaseModel):
    """The parts of a status message that are shown. It may come from anywhere, so it is checked."""

    stream: str
    timestamp: float = 0.0
    phase: str = "running"
    paused: bool = False
    replay: Replay = Replay()
    units: dict[str, str] = {}
    measures: dict[str, str] = {}
    turns: dict[str, float] = {}
    rotations: dict[str, tuple[str, str, str]] = {}
    internal: list[str] = []
    """The filter's own states, and its pseudo-measurements, which are no sensors."""
    samples: int = 0
    estimates: int = 0
    published: int | None = None
    rate: float = 0.0
    resets: int = 0
    last_reset: str | None = None
    modes: dict[str, int] = {}
    dropped: dict[str, int] = {}
    outliers: dict[str, int] = {}
    out_of_range: dict[str, int] = {}
    undefined: dict[str, int] = {}
    mean_nis: float | None = None
    verdict: str = "unknown"
    findings: list[Finding] = []
    headlines: dict[str, dict[str, str | float | None]] = {}
    gaps: int = 0
    gap_seconds: float = 0.0
    lost_samples: int = 0
    sources: list[SourceStatus] = []
    keys: int | None = None
    """Set for a feed that has a stream for each key, and no estimates of its own."""

    @property
    def headlined(self) -> list[str]:
        """The user's quantities that the config's `summary` names."""
        names = dict.fromkeys(str(figure.get("name")) for figure in self.headlines.values())
        return [name for name in names if name not in self.internal]

    @property
    def sensor_outliers(self) -> dict[str, int]:
        return {name: n for name, n in self.outliers.items() if name not in self.internal}

    def rotations_in(self, curves: Curves) -> dict[str, Sequence[str]]:
        """Return the parts of each rotation. The status may be of another run than the curves."""
        return {n: parts for n, parts in self.rotations.items() if set(parts) <= set(curves.states)}

    def quaternions_in(self, curves: Curves) -> dict[str, list[str]]:
        """Return the outputs such as `qw qx qy qz` of a model that has a rotation."""
        found = curves.vectors("wxyz") if self.rotations else {}
        return {stem: parts for stem, parts in found.items() if parts[0] not in curves.states}

    def ranked(self, curves: Curves) -> list[str]:
        """Return the user's quantities: the headlines', then the outputs, then the states.

        Nobody reads a rotation from its vector or its quaternion, so those are left out.
        """
        raw = set[str]().union(*self.rotations.values(), *self.quaternions_in(curves).values())
        outputs = (name for name in curves.value if name not in curves.states)
        rest = (name for name in (*outputs, *curves.states) if name not in raw)
        names = dict.fromkeys([*self.headlined, *rest])
        return [name for name in names if name in curves.value and name not in self.internal]

    def skipped(self) -> Counter[str]:
        """Return what the filter did not use as it came, by a phrase that follows the count."""
        phrases = (
            (self.sensor_outliers, "outliers in {}, rejected or down-weighted"),
            (self.out_of_range, "values of {} outside its range"),
            (self.undefined, "estimates at which {} had no value"),
        )
        counts = Counter({text.format(k): n for table, text in phrases for k, n in table.items()})
        for why, n in self.dropped.items():
            counts[f"samples dropped: {DROPPED.get(why, why.replace('_', ' '))}"] = n
        return +counts
