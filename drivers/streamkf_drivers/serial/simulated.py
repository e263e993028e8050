"""What the simulated devices send: a model rocket's sensors, and the parabolic aircraft's feed."""

import math
import random
import struct
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import reduce
from itertools import count, cycle
from operator import xor
from typing import NamedTuple

from streamkf_drivers.parabola import RATE, G, simulate_flight

ROCKET_RATE, FEED_RATE = 100, 10  # Hz

_PAD = 120.0  # m above the sea
_WAIT, _BURN = 5.0, 1.5  # s
_THRUST = 50.0  # m/s²
_DRAG, _PARACHUTE = 5e-4, 0.05  # m/s² for each (m/s)²
_FLARE = 3.0  # per second: how the descent slows over the last metres
_PRESSURE_STD, _VIBRATION = 24.0, 0.03  # Pa, g
_NOON = 12 * 3600  # s; the simulated clocks that tell the time of day start here


class Sensors(NamedTuple):
    time: float
    """Seconds since the board was switched on."""
    az: float
    """g, up."""
    pressure: float
    """Pa."""

    @property
    def altitude(self) -> float:
        return 44330.77 * (1 - math.pow(self.pressure / 101325, 0.190263))


def fly_rocket() -> Iterator[Sensors]:
    """Wait on the pad, climb some 250 m, come down by parachute, and again, for ever."""
    noise, dt = random.Random(0).gauss, 1 / ROCKET_RATE
    height = speed = clock = 0.0
    for step in count():
        if clock < _WAIT:
            force = G
        elif speed >= 0:
            force = _THRUST * (clock < _WAIT + _BURN) - _DRAG * speed**2
        else:
            force = _PARACHUTE * speed**2 + 4 * _FLARE * max(0.0, -speed - _FLARE * height)
        pressure = 101325 * math.pow(1 - (_PAD + height) / 44330.77, 5.25588)
        yield Sensors(step * dt, noise(force / G, _VIBRATION), noise(pressure, _PRESSURE_STD))
        speed += (force - G) * dt
        height, clock = height + speed * dt, clock + dt
        if height < 0:
            height = speed = clock = 0.0


def _text(sensors: Sensors) -> bytes:
    time, az, pressure = sensors
    return f"millis:{1000 * time:.0f}, az:{az:.3f} g, pressure:{pressure:.1f} Pa\r\n".encode()


def witmotion_round(time: float, *frames: bytes) -> bytes:
    """Return the clock's frame and then these, each with its checksum."""
    at = datetime.fromtimestamp(946_684_800 + round(time, 3), UTC)  # from the year 2000
    clock = struct.pack(
        "<8BH", 0x55, 0x50, at.year - 2000, *at.timetuple()[1:6], at.microsecond // 1000
    )
    return b"".join(frame + bytes([sum(frame) & 0xFF]) for frame in (clock, *frames))


def _witmotion(sensors: Sensors) -> bytes:
    return witmotion_round(
        sensors.time,
        struct.pack("<2B4h", 0x55, 0x51, 0, 0, round(sensors.az / 16 * 32768), 2000),
        struct.pack("<2B2i", 0x55, 0x56, round(sensors.pressure), round(100 * sensors.altitude)),
    )


def _nmea(sensors: Sensors) -> bytes:
    if round(sensors.time * ROCKET_RATE) % 10:
        return b""
    at = datetime.fromtimestamp(_NOON + round(sensors.time, 2), UTC).strftime("%H%M%S.%f")[:9]
    bodies = (
        f"GPGGA,{at},4500.0000,N,00500.0000,E,1,09,1.0,{sensors.altitude:.1f},M,0.0,M,,".encode(),
        f"LK8EX1,{sensors.pressure:.0f},99999,9999,20,999,".encode(),
    )
    return b"".join(b"$%s*%02X\r\n" % (body, reduce(xor, body)) for body in bodies)


def _mavlink(sensors: Sensors) -> bytes:
    from pymavlink.dialects.v20.common import MAVLink

    link = MAVLink(None, srcSystem=1, srcComponent=1)
    link.seq = round(sensors.time * ROCKET_RATE) % 256
    message = link.highres_imu_encode(
        round(1e6 * sensors.time),
        *(0, 0, -G * sensors.az),  # down is positive
        *(0,) * 6,  # rates, and the magnetic field
        *(sensors.pressure / 100, 0, sensors.altitude, 20),
        fields_updated=0x1FFF,
    )
    return bytes(message.pack(link))


ENCODERS: dict[str, Callable[[Sensors], bytes]] = {
    "text": _text,
    "witmotion": _witmotion,
    "nmea": _nmea,
    "mavlink": _mavlink,
}


def aircraft_feed() -> Iterator[bytes]:
    """Yield the datagrams of one parabola after another."""
    readings, every = simulate_flight().readings, RATE // FEED_RATE
    loads = list(zip(readings["Jx (g)"][::every], readings["Jz (g)"][::every], strict=True))
    noise = random.Random(0).gauss
    for step, (jx, jz) in enumerate(cycle(loads)):
        milliseconds = (1000 * _NOON + step * 1000 // FEED_RATE) % 86_400_000
        clock = datetime.fromtimestamp(milliseconds // 1000, UTC).strftime("%H:%M:%S")
        call = "Injection" if jz < 0.3 else "Pull" if jz > 1.4 else "Steady flight"
        yield (
            f"{milliseconds};{clock};{jx:.3f};{noise(0, 0.03):.3f};{jz:.3f};"
            f"19.5;12.0;850.0;{step // len(loads) + 1};{call}"
        ).encode()
