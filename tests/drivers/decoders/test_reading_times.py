import math

import numpy as np
import pytest
from pytest import approx

from streamkf import InputError
from streamkf_drivers.decoders.reading_times import STORED
from tests.drivers.decoders.streams import Bench


def times(header, stamps, config=None, period=0.01, **options):
    """Return the times of rows that arrive one by one."""
    receiver = Bench(config, **options).receiver
    samples = receiver.feed(f"{header},az\n".encode(), 0.0)
    for n, stamp in enumerate(stamps):
        samples += receiver.feed(f"{stamp},1\n".encode(), 100 + n * period)
    return [time for time, _ in samples + receiver.end()]


@pytest.mark.parametrize(
    ("header", "step"), [("millis", 10), ("micros", 10_000), ("time (ms)", 10), ("time_us", 10_000)]
)
def test_a_clock_has_the_unit_of_its_name(header, step):
    assert times(header, [0, step, 2 * step], period=0) == [0, 0.01, 0.02]


@pytest.mark.parametrize(
    ("step", "period"), [(10, 0.01), (1, 0.001), (10_000, 0.01), (0.5, 0.5), (10, 10), (5000, 5)]
)
def test_a_clock_with_no_unit_is_compared_with_ours(step, period):
    assert times("time", np.arange(500) * step, period=period) == approx(np.arange(500) * period)


def test_a_stored_clock_with_no_unit_is_seconds_with_a_warning(caplog):
    samples = Bench().decode(b"t,az\n0,1\n10,1\n20,1\n", arrival=STORED)
    assert [time for time, _ in samples] == [0, 10, 20]
    assert "--map time=t:ms" in caplog.text


def test_the_config_can_name_the_clock_or_turn_it_off():
    named = {"channels": {"time": {"column": "#1", "unit": "ms"}}}
    assert times("tick", [500, 510], named) == [0.5, 0.51]
    assert times("millis", [500, 510], {"channels": {"time": {"column": []}}}, rate=4) == [0, 0.25]


def test_a_named_clock_that_is_absent_is_warned_of(caplog):
    times("a", range(30), {"channels": {"time": {"column": "tick", "required": True}}})
    assert "no column tick, only a, az" in caplog.text


def test_a_capital_t_is_a_temperature():
    assert times("T", [21, 21], rate=4) == [0, 0.25]


def test_times_of_day_and_dates():
    assert times("time", ["01:00:00.5", "01:00:01"]) == [3600.5, 3601]
    assert times("time", ["1970-01-02T00:00:01Z", "1970-01-02 00:00:02"]) == [86401, 86402]


def test_an_unreadable_stamp_is_no_time():
    assert times("millis", [10, "2?", 30]) == approx([0.01, math.nan, 0.03], nan_ok=True)


def test_each_device_has_its_own_clock():
    rows = "id,millis,az\na,65520,1\nb,100,1\na,65530,1\nb,110,1\na,4,1\nb,120,1\n"
    samples = Bench({"key": "id"}).decode(rows.encode())
    assert [t for t, values in samples if values["id"] == "a"] == approx([65.52, 65.53, 65.54])
    assert [t for t, values in samples if values["id"] == "b"] == [0.1, 0.11, 0.12]


def test_a_device_with_no_clock_may_share_a_feed_with_one_that_has():
    lines = '{"id": "a", "millis": 500}\n{"id": "b", "az": 1}\n'
    assert [t for t, _ in Bench({"key": "id"}).decode(lines.encode(), arrival=9.0)] == [0.5, 9]


def test_a_rate_counts_on_through_a_silence():
    receiver = Bench(rate=100).receiver
    bursts = [(0.0, b"az\n1\n"), (0.016, b"1\n1\n"), (3.02, b"1\n")]
    found = [time for arrival, data in bursts for time, _ in receiver.feed(data, arrival)]
    assert found == [0, 0.01, 0.02, 3.02]


def test_a_capture_with_no_times_asks_for_the_rate():
    with pytest.raises(InputError, match=r"no time among az.*serial\.rate"):
        Bench().decode(b"az\n1\n2\n", arrival=STORED)


@pytest.mark.parametrize("rate", [25, 100, 1000])
def test_usb_bursts_are_smoothed_out_and_a_gap_is_kept(rate):
    taken = np.arange(10 * rate) / rate
    taken[taken >= 6] += 2.0
    bursts, counts = np.unique(np.ceil(taken / 0.016 + 1e-9), return_counts=True)
    arrivals = 0.016 * bursts + np.random.default_rng(0).uniform(0, 0.001, len(bursts))
    receiver = Bench().receiver
    receiver.feed(b"az\n", 0.0)
    found = np.array(
        [
            t
            for at, n in zip(arrivals, counts, strict=True)
            for t, _ in receiver.feed(n * b"1\n", at)
        ]
    )
    assert np.all(np.diff(found) > 0)
    assert np.abs(found - taken).max() < 0.018
    settled = np.diff(found[2 * rate : 6 * rate])
    raw = np.diff(np.repeat(arrivals, counts)[2 * rate : 6 * rate])
    assert settled.mean() == approx(1 / rate, rel=0.002)
    assert settled.std() < min(0.05 / rate, raw.std() / 5)
