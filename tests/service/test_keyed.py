"""A filter for each key."""

import asyncio
from collections import defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamkf import InputError, Sample, Sink
from streamkf.channels.keys import key_text
from streamkf.service.feed import Feed
from streamkf.service.pipeline import Pipeline
from tests.service.rig import Board, Kept, barometer, climb, imu, sent, simulate, sorted_offline

pytestmark = pytest.mark.usefixtures("interpreted")


def flight(seconds, offset=0.0):
    """Return 25 Hz samples whose heights and times are both `offset` higher."""
    return [
        Sample(t + offset, {"accel": 0.0, "height": values["height"] + offset})
        for t, values in barometer(seconds)
    ]


def tagged(key, script):
    return [(arrival, Sample(t, {"Device": key, **values})) for arrival, (t, values) in script]


def fleet(devices):
    """Return one script for several devices, each of which sends every 40 ms."""
    rows = [
        row
        for key, samples in devices.items()
        for row in tagged(key, [(0.04 * i, sample) for i, sample in enumerate(samples)])
    ]
    return sorted(rows, key=lambda row: row[0])


class ByStream(Sink):
    def __init__(self, sinks):
        self._sinks = sinks

    async def write(self, estimates):
        for name in dict.fromkeys(estimate.stream for estimate in estimates):
            await self._sinks[name].write([e for e in estimates if e.stream == name])

    async def status(self, message):
        await self._sinks[message["stream"]].status(message)


def run_keyed(*scripts, live=True, speed=None, linger=0.0, **settings):
    config = climb(*[{}] * len(scripts), key="device", **settings)
    boards = [Board(script, config, live=live, linger=linger) for script in scripts]
    sinks = defaultdict(Kept)
    simulate(Pipeline(Feed(config, boards), [ByStream(sinks)], speed=speed).run())
    return sinks


def named(messages, stream):
    return [message | {"stream": stream} for message in messages]


@pytest.mark.parametrize("live", [True, False])
def test_devices_with_unrelated_clocks_each_get_their_own_run(live):
    devices = {"a": flight(2), 7.0: flight(2, 1e6), "c": flight(2, 30)}
    sinks = run_keyed(fleet(devices), live=live)
    for key, name in zip(devices, ["climb/a", "climb/7", "climb/c"], strict=True):
        assert sinks[name].messages == named(sorted_offline(devices[key]), name)
        assert sinks[name].statuses[-1]["phase"] == "ended"
    whole = sinks["climb"].statuses[-1]
    assert (whole["samples"], whole["estimates"], whole["ended_keys"]) == (150, 150, 3)


def test_a_file_is_paced_by_each_keys_own_clock():
    script = [(0, sample) for _, sample in fleet({"a": flight(8), "b": flight(8, 30)})]
    sinks = run_keyed(script, live=False, speed=2)
    for name in ("climb/a", "climb/b"):
        assert sinks[name].times == pytest.approx([0.02 * i for i in range(200)], abs=1e-4)


def test_one_devices_wild_stamp_and_reboot_are_its_own():
    wild = flight(2, 50) + flight(2)
    wild[10] = Sample(1e9, wild[10].values)
    sinks = run_keyed(fleet({"calm": flight(4), "wild": wild}))
    assert sinks["climb/calm"].messages == named(sorted_offline(flight(4)), "climb/calm")
    assert sinks["climb/wild"].statuses[-1]["resets"] == 1
    assert sinks["climb"].statuses[-1]["dropped"] == {"wild_time": 1}


def test_a_sample_after_a_gap_is_not_held_for_long():
    script = tagged("a", sent([*flight(1), flight(4)[-1]]))
    assert run_keyed(script, linger=10)["climb/a"].times[-1] < 3.96 + 0.25


def test_keys_beyond_the_cap_are_counted_until_an_idle_one_expires(caplog):
    script = fleet({"brief": flight(1), "steady": flight(8), "third": flight(8)})
    sinks = run_keyed(script, max_keys=2, key_expiry=4)
    phases = [status["phase"] for status in sinks["climb/brief"].statuses]
    assert list(dict.fromkeys(phases)) == ["waiting", "running", "stale", "ended"]
    assert sinks["climb/third"].stamps[0] == pytest.approx(0.96 + 4, abs=0.1)
    whole = sinks["climb"].statuses[-1]
    assert whole["samples"] == 425 == whole["estimates"] + whole["dropped"]["over_max_keys"]
    assert max(status["keys"] for status in sinks["climb"].statuses) == 2
    assert caplog.text.count("max_keys = 2") == 1


@pytest.mark.parametrize("stop_at", [1.5, 1000])
def test_with_a_slow_subscriber_every_sample_is_accounted_for(stop_at):
    class Slow(Kept):
        async def write(self, estimates):
            await asyncio.sleep(1)
            await super().write(estimates)

    config, sinks = climb({}, key="device", key_expiry=0.5), defaultdict(Slow)
    script = [(0, sample) for _, sample in fleet(dict.fromkeys("abc", flight(1)))]

    async def run():
        feed = Feed(config, [Board(script, config, live=False)])
        task = asyncio.create_task(Pipeline(feed, [ByStream(sinks)]).run())
        await asyncio.wait([task], timeout=stop_at)
        task.cancel()
        await asyncio.wait([task])

    simulate(run())
    whole = sinks["climb"].statuses[-1]
    assert whole["samples"] == 75 == whole["estimates"] + sum(whole["dropped"].values())
    assert sum(len(sink.estimates) for sink in sinks.values()) == (25 if stop_at < 3 else 75)


def test_samples_with_no_usable_key_or_time_are_counted():
    timeless = [Sample(float("nan"), {})]
    devices = {"a": flight(1) + timeless, "": flight(1), float("nan"): flight(1)}
    dropped = run_keyed(fleet(devices | {"x" * 101: flight(1)}))["climb"].statuses[-1]["dropped"]
    assert dropped == {"with_no_key": 50, "with_too_long_a_key": 25, "no_time": 1}


@pytest.mark.parametrize("seconds", [1, 60])
def test_a_feed_without_the_key_column_is_an_error(seconds):
    with pytest.raises(InputError, match=r"No column 'device' for the key(.|\n)*accel, height"):
        run_keyed(sent(flight(seconds)))


@pytest.mark.parametrize("live", [True, False])
def test_two_sources_feed_one_key(live):
    scripts = tagged("a", sent(imu(2))), tagged("a", sent(barometer(2), transit=0.08))
    state = run_keyed(*scripts, live=live)["climb/a"].messages[-1]["state"]
    assert state == pytest.approx(sorted_offline(imu(2), barometer(2))[-1]["state"], abs=1e-6)


@pytest.mark.parametrize(
    ("value", "text"),
    [(7, "7"), (7.0, "7"), (" 007 ", "007"), (1.5, "1.5"), ("a/b%\n°c", "a%2Fb%25%0A°c")],
)
def test_a_key_as_text(value, text):
    assert key_text(value) == text


@given(st.text("a/%2F\n\ud800é"), st.text("a/%2F\n\ud800é"))
def test_no_key_reaches_into_anothers_topic(one, other):
    topics = [f"{key_text(key)}/".encode() for key in (one, other)]
    assert topics[0].startswith(topics[1]) == (one.strip() == other.strip())
    assert topics[0].decode().isprintable()
