"""What the simulated IMU sends as a board."""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from itertools import count

from streamkf_drivers.imu import RATE, simulate_imu
from streamkf_drivers.parabola import G
from streamkf_drivers.serial.simulated import witmotion_round

_WITMOTION_COUNTS = (32768 / 16, 32768 / 2000, 1 / 0.013)  # for each g, deg/s and, on some, uT


def _text(step: int, accel: Sequence[float], gyro: Sequence[float], mag: Sequence[float]) -> bytes:
    pairs = [f"millis:{1000 * step // RATE}"]
    for sensor, vector, unit in (("a", accel, "g"), ("g", gyro, "deg/s"), ("m", mag, "uT")):
        pairs += [f"{sensor}{axis}:{x:.3f} {unit}" for axis, x in zip("xyz", vector, strict=True)]
    return ", ".join(pairs).encode() + b"\r\n"


def _witmotion(step: int, *vectors: Sequence[float]) -> bytes:
    frames = (
        struct.pack("<2B4h", 0x55, kind, *(round(x * counts) for x in vector), 2000)
        for kind, counts, vector in zip((0x51, 0x52, 0x54), _WITMOTION_COUNTS, vectors, strict=True)
    )
    return witmotion_round(step / RATE, *frames)


def _mavlink(step: int, *vectors: Sequence[float]) -> bytes:
    from pymavlink.dialects.v20.common import MAVLink

    link = MAVLink(None, srcSystem=1, srcComponent=1)
    link.seq = step % 256
    scales = (G, math.radians(1), 0.01)  # to m/s², rad/s and gauss
    forward_right_down = (
        scale * value
        for scale, (x, y, z) in zip(scales, vectors, strict=True)
        for value in (x, -y, -z)
    )
    message = link.highres_imu_encode(
        1_000_000 * step // RATE, *forward_right_down, 0, 0, 0, 0, fields_updated=0x1FF
    )
    return bytes(message.pack(link))


IMU_ENCODERS: dict[str, Callable[..., bytes]] = {
    "text": _text,
    "witmotion": _witmotion,
    "mavlink": _mavlink,
}


def imu_messages(protocol: str) -> Iterator[bytes]:
    """Yield each sample's bytes, round after round."""
    encode, steps = IMU_ENCODERS[protocol], count()
    for seed in count():
        for vectors in simulate_imu(seed=seed).readings.reshape(-1, 3, 3):
            yield encode(next(steps), *vectors.tolist())
