"""WitMotion's inertial sensors: 0x55, a type, eight bytes, and the low byte of their sum."""

import re
import struct
from datetime import UTC, datetime

from streamkf_drivers.decoders.base import FrameDecoder, Reading, Values

_SIZE = 11
_TIME, _COMPASS, _BAROMETER, _LAST_TYPE = 0x50, 0x54, 0x56, 0x5A
_FIELD = ("mx", "my", "mz")
_VECTORS = {  # columns, and the value that 32768 stands for
    0x51: (("ax", "ay", "az"), 16),
    0x52: (("gx", "gy", "gz"), 2000),
    0x53: (("roll", "pitch", "yaw"), 180),
}


class WitMotionDecoder(FrameDecoder):
    """The sensor sends its frames in rounds, by rising type. One round is one reading."""

    name, proof, marker = "witmotion", 3, re.compile(rb"\x55")

    def __init__(self) -> None:
        super().__init__()
        for column in _FIELD:  # counts, whose size depends on the model's compass chip
            del self.units[column]
        self._time: float | None = None
        self._values: Values = {}
        self._previous = 0
        self._closing = 0  # the highest type that has ended a round

    def measure(self, buffer: bytes, start: int) -> int | None:
        frame = buffer[start : start + _SIZE]
        if len(frame) < _SIZE:
            return None
        is_good = _TIME <= frame[1] <= _LAST_TYPE and sum(frame[:-1]) & 0xFF == frame[-1]
        return _SIZE if is_good else 0

    def decode(self, frame: bytes) -> list[Reading]:
        kind, readings = frame[1], []
        if kind <= self._previous:
            self._closing = max(self._closing, self._previous)
            readings = self.pause()
        self._previous = kind
        if kind in _VECTORS:
            columns, full_scale = _VECTORS[kind]
            for column, count in zip(columns, struct.unpack_from("<3h", frame, 2), strict=True):
                self._values[column] = count / 32768 * full_scale
        elif kind == _COMPASS:
            if any(counts := struct.unpack_from("<3h", frame, 2)):  # or the model has no compass
                self._values.update(zip(_FIELD, map(float, counts), strict=True))
        elif kind == _BAROMETER:
            pascals, centimetres = struct.unpack_from("<2i", frame, 2)
            if pascals:  # models with no barometer send zeros
                self._values |= {"pressure": float(pascals), "pressure_altitude": centimetres / 100}
        elif kind == _TIME:
            self._time = _seconds(*struct.unpack_from("<6BH", frame, 2))
        return readings + self.pause() if kind == self._closing else readings

    def pause(self) -> list[Reading]:
        reading, self._time, self._values = Reading(self._time, self._values), None, {}
        return [reading] if reading.values else []


def _seconds(
    year: int, month: int, day: int, hour: int, minute: int, second: int, millisecond: int
) -> float | None:
    """Return the clock as seconds since 1970, or since midnight if its date was never set."""
    try:
        midnight = datetime(2000 + year, month, day, tzinfo=UTC).timestamp()
    except ValueError:
        midnight = 0.0
    if not any((year, month, day, hour, minute, second, millisecond)):
        return None  # models with no clock send zeros
    return midnight + 3600 * hour + 60 * minute + second + millisecond / 1000
