"""`streamkf.run`, in the caller's own loop."""

import asyncio
import json
import threading

import numpy as np
import pytest
import zmq

import streamkf
from streamkf import InputError, Sample
from tests.models import walk
from tests.service.rig import Kept
from tests.support import free_endpoint, read_estimates

FLIGHT = ("flight", "simulated-flight:")


async def test_it_gives_the_commands_numbers_to_a_sink_a_file_and_a_subscriber(cli, tmp_path):
    options = ("--from", "weightless", "--to", 40, "--rate", 7, "--speed", "max")
    files = ("--out", "command.csv", "--summary", "command.json")
    cli("run", *FLIGHT, *options, *files, "--publish", "tcp://127.0.0.1:*")

    async def listen():
        return [estimate.to_message() async for estimate in streamkf.subscribe(endpoint)]

    endpoint, kept, out = free_endpoint(), Kept(), tmp_path / "function.csv"
    same = {"start": "weightless", "end": 40, "rate": 7, "speed": None, "out": out}
    running = streamkf.run(*FLIGHT, sinks=[kept], publish=endpoint, wait=1, **same)
    heard, outcome = await asyncio.gather(listen(), running)
    assert out.read_text() == (tmp_path / "command.csv").read_text()
    assert heard == kept.messages
    assert [message["state"]["z"] for message in heard] == read_estimates(out)["z"].tolist()
    expected = json.loads((tmp_path / "command.json").read_text())
    assert outcome | {"rate": 0} == expected | {"rate": 0}


class Counter(streamkf.Source):
    is_closed = False

    async def batches(self):
        for count in range(10**9):
            yield [Sample(count / 100, {"reading (cm)": 300})]
            await asyncio.sleep(0.001)

    async def close(self):
        self.is_closed = True


class Watcher(Kept):
    is_closed = False

    def __init__(self, count):
        super().__init__()
        self._count, self.has_enough = count, asyncio.Event()

    async def write(self, estimates):
        await super().write(estimates)
        self.place = asyncio.get_running_loop(), threading.current_thread()
        if len(self.estimates) >= self._count:
            self.has_enough.set()

    async def close(self):
        self.is_closed = True


async def test_the_callers_source_and_sink_are_closed_when_it_is_cancelled(tmp_path):
    config = streamkf.load(walk(), {"measurements.y.unit": "m"})
    source, sink, endpoint = Counter("counter", None, None), Watcher(50), free_endpoint()
    options = {"publish": endpoint, "out": tmp_path / "out.csv", "mappings": {"y": "reading"}}
    task = asyncio.create_task(streamkf.run(config, source, sinks=[sink], **options))
    await asyncio.wait_for(sink.has_enough.wait(), 60)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    await asyncio.sleep(0)

    assert sink.place == (asyncio.get_running_loop(), threading.current_thread())
    assert (source.is_closed, sink.is_closed, sink.statuses[-1]["phase"]) == (True, True, "ended")
    assert read_estimates(tmp_path / "out.csv")["x"] == pytest.approx(
        [3] * len(sink.estimates), 0.01
    )
    assert asyncio.all_tasks() == {asyncio.current_task()}
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.bind(endpoint)


@pytest.mark.parametrize("speed", [None, 1e6, 200])
async def test_a_frame_loops_beside_the_callers_other_tasks(speed):
    frame, sink = {"time": np.arange(100), "y": np.sin(np.arange(100))}, Watcher(150)
    task = asyncio.create_task(streamkf.run(walk(), frame, sinks=[sink], loop=True, speed=speed))
    await asyncio.wait_for(sink.has_enough.wait(), 60)
    task.cancel()
    await asyncio.wait([task])
    states = [estimate.state["x"] for estimate in sink.estimates]
    assert states[100:150] == states[:50] == streamkf.filter(walk(), frame).state["x"][:50].tolist()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sinks": [print]}, "a list of streamkf.Sink"),
        ({"speed": "max"}, "None for flat out"),
        ({"wait": 1}, "needs `publish`"),
        ({"publish": "9872"}, "not an endpoint"),
    ],
)
async def test_a_wrong_argument_is_named(options, words):
    with pytest.raises(InputError, match=words):
        await streamkf.run(*FLIGHT, **options)


def test_filter_takes_a_part_too():
    whole, part = (streamkf.filter(*FLIGHT, smooth=True, start=start) for start in (None, 20))
    assert part.states == pytest.approx(whole.states[2000:])
    assert streamkf.filter(*FLIGHT, end=3).timestamps[-1] == 3


def test_a_star_import_leaves_pythons_filter_alone():
    exec("from streamkf import *", names := {})
    assert "filter" not in names and "Estimator" in names
