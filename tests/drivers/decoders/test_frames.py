"""The checksummed protocols, against values worked out from their descriptions."""

import math
from datetime import UTC, datetime

import pytest
from pytest import approx

from streamkf_drivers.decoders.reading_times import STORED
from tests.drivers.decoders.streams import (
    Bench,
    mav,
    mavlink2,
    numbers,
    pressure_frames,
    pressures,
    sentence,
    wit,
)

GGA = "GPGGA,{},4807.038,S,01131.000,W,1,08,0.9,545.4,M,46.9,M,,"


def test_a_round_of_witmotion_frames_is_one_sample():
    frames = (
        wit(0x50, "6BH", 24, 5, 6, 7, 8, 9, 250)
        + bytes.fromhex("55 51 00 04 00 f0 00 08 00 00 a2")
        + wit(0x52, "4h", 16384, -32768, 0, 0)
        + wit(0x53, "4h", 8192, -16384, 0, 0)
        + wit(0x54, "4h", 1, 2, 3, 4)
        + wit(0x56, "2i", 101325, -150)
    )
    bench = Bench()
    ((time, values),) = bench.decode(frames)
    assert time == datetime(2024, 5, 6, 7, 8, 9, 250_000, UTC).timestamp()
    assert {name: (value, bench.units.get(name)) for name, value in values.items()} == {
        "ax": (0.5, "g"),
        "ay": (-2, "g"),
        "az": (1, "g"),
        "gx": (1000, "deg/s"),
        "gy": (-2000, "deg/s"),
        "gz": (0, "deg/s"),
        "roll": (45, "deg"),
        "pitch": (-90, "deg"),
        "yaw": (0, "deg"),
        "mx": (1, None),
        "my": (2, None),
        "mz": (3, None),
        "pressure": (101325, "Pa"),
        "pressure_altitude": (-1.5, "m"),
    }


def test_a_witmotion_round_ends_with_its_last_frame_once_that_is_known():
    frames, receiver = (
        wit(0x51, "4h", 0, 0, 2048, 0) + wit(0x53, "4h", 0, 0, 0, 0),
        Bench().receiver,
    )
    assert len(receiver.feed(2 * frames, 0.0)) == 2
    assert not receiver.feed(frames[:11], 0.1)
    assert len(receiver.feed(frames[11:], 0.1)) == 1


def test_witmotion_zeros_are_no_clock_no_compass_and_no_barometer():
    frames = (
        wit(0x50, "8x") + wit(0x51, "4h", 0, 0, 2048, 0) + wit(0x54, "6xh", 2000) + wit(0x56, "8x")
    )
    assert Bench(rate=10).decode(2 * frames) == [(t, {"ax": 0, "ay": 0, "az": 1}) for t in (0, 0.1)]


@pytest.mark.parametrize(
    ("body", "values"),
    [
        (
            GGA.format("123519"),
            {
                "latitude": -48.1173,
                "longitude": -11.516667,
                "altitude": 545.4,
                "satellites": 8,
                "hdop": 0.9,
            },
        ),
        (
            "GNRMC,123519,A,4807.038,N,01131.000,E,36.0,84.4,230394,3.1,W",
            {"latitude": 48.1173, "longitude": 11.516667, "speed": 18.52, "course": 84.4}
            | {"ve": 18.431612, "vn": 1.807235},
        ),
        ("PGRMZ,1000,f,3", {"pressure_altitude": 304.8}),
        ("PGRMZ,-12,m,3", {"pressure_altitude": -12}),
        ("LK8EX1,98725,99999,-150,21,999,", {"pressure": 98725, "climb": -1.5, "temperature": 21}),
        ("LK8EX1,999999,350,9999,99,999,", {"pressure_altitude": 350}),
    ],
)
def test_nmea_sentences(body, values):
    assert numbers(Bench().decode(sentence(body))) == [approx(values)]


def test_nmea_without_a_fix_or_a_good_checksum_gives_nothing():
    bench = Bench()
    stale = GGA.format("123519").replace(",1,08,", ",0,00,")
    damaged = sentence("PGRMZ,1000,f,3").replace(b"1000", b"1001")
    stream = sentence(stale) + sentence("GPRMC,,V,,,,,,,,,,N") + sentence("PGRMZ,high,f") + damaged
    assert bench.decode(stream) == []
    assert bench.counters == {"no_fix": 2, "bad_sentences": 1, "skipped_bytes": len(damaged)}


def test_one_fix_is_not_told_twice():
    rmc = sentence("GPRMC,123519,A,4807.038,S,01131.000,W,0.0,,230394,,")
    first, second = numbers(Bench().decode(rmc + sentence(GGA.format("123519"))))
    assert (set(first), set(second)) == (
        {"latitude", "longitude", "speed", "ve", "vn"},
        {"altitude", "satellites", "hdop"},
    )


@pytest.mark.parametrize(
    ("motion", "velocity"),
    [("0.1,", (0, 0)), ("3.0,", (None, None)), (",90", (None, None)), ("36,270", (-18.52, 0))],
)
def test_a_velocity_needs_a_course_or_a_standstill(motion, velocity):
    rmc = sentence(f"GPRMC,123519,A,4807.038,S,01131.000,W,{motion},230394,,")
    (values,) = numbers(Bench().decode(rmc))
    assert (values.get("ve"), values.get("vn")) == approx(velocity)


def test_accuracy_is_that_of_one_axis_and_needs_a_fix():
    gst, fix = "GNGST,123519,38,60,38,89,{},31", GGA.format("123519")
    bodies = [gst.format("900,900"), fix, *map(gst.format, ("1,7", ",", "0.0,0.0", "x,1"))]
    bodies += [fix.replace(",1,08,", ",0,00,"), gst.format("900,900")]
    bench = Bench()
    _, *rest = bench.decode(b"".join(map(sentence, bodies)))
    assert rest == [(45319, {"accuracy": approx(5)})]
    assert bench.units["accuracy"] == "m"


def test_altimeter_sentences_fall_between_fixes_and_midnight_is_no_restart():
    between = 2 * sentence("PGRMZ,1000,f,3")
    stream = between.join(sentence(GGA.format(at)) for at in ("235959", "000000", "000001"))
    times = [time - 86399 for time, _ in Bench().decode(stream, arrival=STORED)]
    assert times == [0, 0, 0.5, 1, 1, 1.5, 2]


def test_a_live_altimeter_sentence_is_timed_from_the_last_fix():
    receiver, altimeter = Bench().receiver, sentence("PGRMZ,1000,f,3")
    arrivals = [(7.0, sentence(GGA.format("000010"))), (7.5, altimeter), (8.25, altimeter)]
    arrivals += [(8.3, sentence(GGA.format("000011"))), (9.0, sentence(GGA.format("000012")))]
    batches = [receiver.feed(data, arrival) for arrival, data in arrivals]
    assert [[time for time, _ in batch] for batch in batches] == [
        [],
        [],
        [10, 10.5, 11.25],
        [11.25],
        [12],
    ]


@pytest.mark.parametrize("version", [1, 2])
def test_mavlink_messages_come_out_with_z_up(version):
    stream = (
        mav("raw_imu", 5_000_000, 100, 200, -1000, 1000, 2000, 0, 0, 0, 0, version=version)
        + mav("scaled_pressure", 5010, 1013.25, 0, 2150, version=version)
        + mav("attitude", 5020, math.pi / 2, 0.5, -math.pi, 0, 0, 0, version=version)
        + mav(
            "global_position_int",
            4900,
            -353 * 10**6,
            10**9,
            590350,
            1500,
            300,
            -400,
            -25,
            0,
            version=version,
        )
    )
    samples = Bench().decode(stream)
    assert [time for time, _ in samples] == [5, 5.01, 5.02, 5.02]
    assert numbers(samples) == [
        approx({"ax": 0.1, "ay": -0.2, "az": 1, "gx": 57.29578, "gy": -114.59156, "gz": 0}),
        {"pressure": 101325, "temperature": 21.5},
        approx({"roll": 90, "pitch": 28.64789, "yaw": -180}),
        {
            "latitude": -35.3,
            "longitude": 100,
            "altitude": 590.35,
            "relative_altitude": 1.5,
            "climb": 0.25,
            "ve": -4,
            "vn": 3,
            "vu": 0.25,
        },
    ]


@pytest.mark.parametrize(
    ("name", "field", "rest", "expected"),
    [
        ("raw_imu", (200, 50, 440), (), [20, -5, -44]),
        ("scaled_imu", (200, 50, 440), (), [20, -5, -44]),
        ("scaled_imu", (0, 0, 0), (), []),
        ("highres_imu", (0.2, 0.05, 0.44), (0, 0, 0, 0, 0x1FF), [20, -5, -44]),
        ("highres_imu", (0.2, 0.05, 0.44), (0, 0, 0, 0, 0x3F), []),
        ("highres_imu", (0, 0, 0), (0, 0, 0, 0, 0x1FF), []),
    ],
)
def test_a_mavlink_compass_is_turned_like_the_accelerometer(name, field, rest, expected):
    bench = Bench()
    (values,) = numbers(bench.decode(mav(name, 1000, *6 * [0], *field, *rest)))
    assert [values[column] for column in ("mx", "my", "mz") if column in values] == approx(expected)
    assert bench.units["mx"] == "uT"


def test_mavlink_has_no_velocity_before_a_fix():
    (values,) = numbers(Bench().decode(mav("global_position_int", 0, 0, 0, 590_000, *5 * [0])))
    assert set(values) == {"altitude", "relative_altitude", "climb"}


def test_mavlink_uses_one_imu_and_only_fresh_pressure():
    def highres(time, updated, imu=0):
        return mav("highres_imu", time, 0, 0, -19.6133, *6 * [0], 900, 0, 988, 20, updated, imu)

    scaled = mav("scaled_imu", 2, 0, 0, -1000, *6 * [0])
    samples = Bench().decode(
        highres(1000, 0x1FFF) + scaled + highres(3000, 63, 1) + highres(4000, 63)
    )
    assert [(time, values["az"], values.get("pressure")) for time, values in samples] == [
        (0.001, approx(2), 90000),
        (0.004, approx(2), None),
    ]


@pytest.mark.parametrize(("vehicle", "expected"), [(None, [1, 4]), (2, [2])])
def test_mavlink_follows_one_vehicle(vehicle, expected):
    senders = [(1, 1), (2, 1), (1, 154), (1, 1)]
    stream = mav("heartbeat", 6, 8, 0, 0, 0, system=255) + b"".join(
        mav("scaled_pressure", n, 900 + n / 100, 0, 0, system=system, component=component)
        for n, (system, component) in enumerate(senders, 1)
    )
    bench = Bench(vehicle=vehicle)
    assert pressures(bench.decode(stream)) == expected
    assert bench.counters == {"other_senders": 4 - len(expected)}


def test_the_first_sample_names_the_columns_that_are_soon_to_come():
    stream = (
        mav("global_position_int", 0, 0, 0, 590_000, *5 * [0]) + pressure_frames("mavlink2", 1)[0]
    )
    first, _ = Bench().decode(stream)
    assert first.values["altitude"] == 590
    assert math.isnan(first.values["pressure"])


def test_signed_mavlink_is_read():
    link = mavlink2.MAVLink(None, 1, 1)
    link.signing.secret_key, link.signing.sign_outgoing = bytes(32), True
    bench = Bench()
    assert pressures(bench.decode(2 * link.scaled_pressure_encode(0, 900, 0, 0).pack(link))) == [
        0,
        0,
    ]
    assert not bench.counters


@pytest.mark.parametrize("microseconds", [5_000_010_000 - 2**32, 1_700_000_000_000_000])
def test_mavlink_microseconds_join_the_boot_clock(microseconds):
    imu = [mav("raw_imu", microseconds + n, *9 * [0]) for n in (0, 10_000)]
    samples = Bench().decode(mav("attitude", 5_000_010, *6 * [0]) + b"".join(imu))
    assert [time for time, _ in samples] == approx([5000.01, 5000.01, 5000.02], abs=1e-6)


def test_a_damaged_mavlink_length_holds_back_no_later_frame():
    frames = pressure_frames("mavlink2", 3)
    receiver = Bench().receiver
    receiver.feed(frames[0][:1] + b"\xff" + b"".join(frames)[2:], 0.0)
    assert pressures(receiver.pause()) == [1, 2]
