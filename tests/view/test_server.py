"""The page's server between a real ZeroMQ socket and a real WebSocket client."""

import asyncio
import json
from contextlib import closing

import aiohttp
import msgpack
import pytest
import zmq
import zmq.asyncio
from hypothesis import given
from hypothesis import strategies as st

from streamkf.view import listener
from streamkf.view.frames import Wish, frame
from streamkf.view.listener import Listener
from streamkf.view.server import Page
from tests.support import free_endpoint
from tests.view.rig import estimate, event, status


class Rig:
    def __init__(self, socket, page, client):
        self.socket, self.page, self.client = socket, page, client

    async def publish(self, kind, message):
        await self.socket.send_multipart([f"{kind}/s/".encode(), msgpack.packb(message)])

    async def frame_when(self, condition):
        async with self.client.ws_connect("/frames") as browser, asyncio.timeout(30):
            while True:
                await browser.send_json({})
                if condition(shown := await browser.receive_json()):
                    return shown
                await asyncio.sleep(0.01)


@pytest.fixture
async def rig():
    with zmq.asyncio.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = socket.sndhwm = 0
        socket.bind("tcp://127.0.0.1:*")
        page = Page(Listener(socket.last_endpoint.decode()))
        async with page.served(0), aiohttp.ClientSession(page.address) as client:
            wanted = {b"\1status/", b"\1event/", b"\1estimate/"}
            assert {await socket.recv() for _ in wanted} == wanted
            yield Rig(socket, page, client)


@pytest.mark.parametrize(
    ("headers", "answer"),
    [
        ({}, 200),
        ({"Host": "localhost:1234", "Origin": "http://localhost:1234"}, 200),  # a tunnel
        ({"Host": "example.com"}, 403),
        ({"Host": "127.0.0.1.example.com"}, 403),
        ({"Origin": "http://example.com"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
async def test_a_foreign_host_or_origin_is_refused(rig, headers, answer):
    assert (await rig.client.get("/", headers=headers)).status == answer
    if answer == 403:
        for path in ("/frames", "/pictures?stream=s"):
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await rig.client.ws_connect(path, headers=headers)


async def test_only_the_pages_own_files_are_served(rig):
    assert "plotly.js" in (await (await rig.client.get("/plotly.min.js")).text())[:200]
    for path in ("/server.py", "/..%2Fserver.py", "/static/page.js"):
        assert (await rig.client.get(path)).status == 404


async def test_pictures_are_subscribed_to_only_while_a_browser_looks(rig):
    await rig.publish("status", status())
    await rig.frame_when(lambda shown: shown["stream"])
    assert not await rig.socket.poll(50)
    async with rig.client.ws_connect("/pictures?stream=s") as browser:
        assert await rig.socket.recv() == b"\1picture/s/"
        for jpeg in (b"old", b"new"):
            await rig.publish("picture", {"v": 1, "stream": "s", "jpeg": jpeg})
        await rig.publish("status", status("stale"))
        await rig.frame_when(lambda shown: shown["phase"] == "stale")
        await browser.send_str("next")
        assert await browser.receive_bytes() == b"new"
    assert await rig.socket.recv() == b"\0picture/s/"


async def test_what_is_not_streamkfs_is_named_and_does_no_harm(rig):
    await rig.socket.send(b"estimate/one frame")
    await rig.publish("estimate", estimate(0, v=2))
    await rig.frame_when(lambda shown: "cannot read" in shown["notice"])
    await rig.publish("estimate", estimate(0))
    assert (await rig.frame_when(lambda shown: shown["has_estimates"]))["notice"] == ""


async def test_a_flood_is_shed_and_counted_but_for_its_events(rig, monkeypatch):
    monkeypatch.setattr(listener, "_INBOX", 2000)
    await rig.publish("estimate", estimate(0))
    await rig.frame_when(lambda shown: shown["has_estimates"])
    for seq in range(1, 3000):
        await rig.publish("estimate", estimate(seq))
        if seq % 100 == 0:
            await rig.publish("event", event("tick", seq / 1000))
    await rig.publish("status", status("ended", estimates=3000))
    await rig.frame_when(lambda shown: shown["phase"] == "ended")
    history = rig.page.listener.streams.heard["s"].history
    assert history.lost == 3000 - len(history.time) > 0
    assert len(history.events) == 29


_LEAVES = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text()
_KEYS = st.sampled_from(["x", "y", b"x"])
_VALUES = st.recursive(
    _LEAVES, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(_KEYS, inner)
)
_FIELDS = [*estimate(0), "phase", "units", "measures", "turns", "rate", "sources", "estimates"]
_FIELDS += ["regime", "internal", "headlines"]


@given(st.lists(st.dictionaries(st.sampled_from(_FIELDS), _VALUES, max_size=2), max_size=6))
def test_any_message_leaves_a_frame_that_can_be_sent(changes):
    with closing(Listener(free_endpoint())) as heard:
        for seq, change in enumerate(changes):
            heard.take(b"status/s/", msgpack.packb(status() | change))
            heard.take(b"estimate/s/", msgpack.packb(estimate(seq) | change))
            assert json.dumps(frame(heard, Wish()), allow_nan=False)


@pytest.mark.parametrize(
    "change",
    [
        {"name": None},
        {"name": b"bytes"},
        {"stream": []},
        {"timestamp": "soon"},
        {"timestamp": float("nan")},
        {"timestamp": float("inf")},
        {"known_at": None},
        {"v": 2},
    ],
)
def test_a_malformed_event_changes_nothing(change):
    with closing(Listener(free_endpoint())) as heard:
        heard.take(b"estimate/s/", msgpack.packb(estimate(0)))
        before = frame(heard, Wish())
        heard.take(b"event/s/", msgpack.packb(event("up", 0) | change))
        assert (frame(heard, Wish()), heard.unreadable) == (before, 1)
