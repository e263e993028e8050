"""The same stamps unwrap alike from a port and from a log."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from streamkf.timing.wraparound import Unwrapper
from tests.drivers.decoders.streams import Bench, source_for


@pytest.fixture(params=["port", "log"])
def times(request, tmp_path):
    async def times(header, stamps):
        lines = [f"{cell}\n".encode() for cell in (f"{header},az", *(f"{s},1" for s in stamps))]
        if request.param == "port":
            return [time for time, _ in Bench().decode(*lines)]
        (tmp_path / "log.csv").write_bytes(b"".join(lines))
        source = source_for(tmp_path / "log.csv")
        await source.open()
        found = [time async for batch in source.batches() for time, _ in batch]
        await source.close()
        return found

    return times


@pytest.mark.parametrize(
    ("header", "span", "lowest"),
    [
        ("micros", 2**32, 0),
        ("micros", 2**32, -(2**31)),
        ("millis", 2**32, 0),
        ("millis", 2**16, 0),
        ("millis", 86_400_000, 0),
    ],
)
async def test_a_counter_is_carried_over_its_wrap(times, header, span, lowest):
    step = 10_000 if header == "micros" else 10
    stamps = [lowest + (n * step) % span for n in range(-5, 5)]
    assert np.diff(await times(header, stamps)) == approx(0.01, abs=1e-6)


async def test_a_straggler_from_before_a_wrap_stays_before_it(times):
    found = await times("millis", [65510, 65520, 4, 65530, 14])
    assert found == approx([65.51, 65.52, 65.54, 65.53, 65.55])


@pytest.mark.parametrize("uptime", [60_000, 3_000_000, 4_290_000])
async def test_a_reboot_shows_as_time_going_back(times, uptime):
    assert (await times("millis", [uptime, uptime + 10, 500, 510]))[2:] == [0.5, 0.51]


@pytest.mark.parametrize(
    ("header", "stamps", "seconds"),
    [
        ("time", ["23:59:59", "00:00:00", "00:00:01"], [86_399, 86_400, 86_401]),
        ("seconds", [86_399.5, 0.5], [86_399.5, 86_400.5]),
        ("micros", [2**32 - 5_000_000, 0], [4289.967296, 4294.967296]),
        ("micros", [65_520_000, 65_530_000, 4000], [65.52, 65.53, 0.004]),
        ("millis", [65_990, 66_000, 474], [65.99, 66, 0.474]),
    ],
)
async def test_a_wrap_is_told_from_a_restart(times, header, stamps, seconds):
    assert await times(header, stamps) == approx(seconds, abs=1e-9)


async def test_sixteen_bits_wrap_many_times_and_then_reboot(times):
    millis = [*range(0, 1_000_000, 50), *range(0, 500, 50)]
    found = await times("millis", [n % 2**16 for n in millis])
    assert found[:-10] == approx([n / 1000 for n in millis[:-10]], abs=1e-9)
    assert found[-10] - found[-11] == approx(-(999_950 % 2**16) / 1000)


def test_a_minute_in_seconds_is_no_counter():
    assert Unwrapper(1.0).unwrap_all([63.0, 64.0, 65.0, 0.0]) == [63, 64, 65, 0]


@given(st.lists(st.lists(st.sampled_from([0, 10, 700, 9000, 40_000, -20, math.nan]))))
def test_blocks_unwrap_as_single_stamps_do(blocks):
    whole, single, count = Unwrapper(1e-3), Unwrapper(1e-3), 60_000
    for steps in blocks:
        stamps = [n if n != n else (count := count + n) % 2**16 / 1000 for n in steps]
        np.testing.assert_array_equal(whole.unwrap_all(stamps), list(map(single.unwrap, stamps)))
