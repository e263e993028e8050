"""The time line in a real browser, with a plain subscriber beside it."""

import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import msgpack
import numpy as np
import pytest
import zmq
from playwright.sync_api import expect

from tests.support import free_endpoint, read_estimates, wait_until
from tests.view.rig import address_of

FLIGHT = ("flight", "simulated-flight:", "--set", "simulated-flight.parabolas=5")


class Plain:
    """A subscriber that knows nothing of streamkf."""

    def __init__(self, socket):
        self._socket, self.estimates, self.statuses = socket, [], []

    def until(self, condition):
        def is_met():
            while self._socket.poll(0):
                topic, payload = self._socket.recv_multipart()
                if not topic.startswith(b"event/"):
                    kept = self.statuses if topic.startswith(b"status/") else self.estimates
                    kept.append(msgpack.unpackb(payload))
            return (
                self.statuses
                and self.estimates
                and condition(self.statuses[-1], self.estimates[-1])
            )

        wait_until(is_met)

    def next_status(self):
        count = len(self.statuses)
        self.until(lambda *_: len(self.statuses) > count)
        return self.statuses[-1]


@pytest.fixture
def replay(cli):
    """The page's address, and the subscriber."""
    endpoint = free_endpoint()
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger = 0
        socket.subscribe("")
        socket.connect(endpoint)
        service = cli.start("run", *FLIGHT, "--view", "--wait", 1, "--publish", endpoint)
        yield address_of(service), Plain(socket)


def test_a_subscriber_follows_pause_seek_and_speed(cli, tab, replay, tmp_path):
    address, plain = replay
    tab.goto(address)
    cli("filter", *FLIGHT, "--out", "whole.csv")
    whole = read_estimates(tmp_path / "whole.csv")
    weightless = whole["regime"] == "weightless"
    parabolas = whole["timestamp"][1:][weightless[1:] > weightless[:-1]]
    expect(tab.locator("#happenings button")).to_have_count(10, timeout=30_000)

    tab.get_by_role("button", name="Pause").click()
    plain.until(lambda status, _: status["paused"])
    count = len(plain.estimates)
    assert plain.next_status()["estimates"] == count == len(plain.estimates)
    expect(tab.locator("#phase")).to_have_text("paused")

    tab.get_by_title("weightless 2").click()
    plain.until(lambda _, estimate: estimate["seq"] == count)
    assert 0 < parabolas[1] - plain.estimates[-1]["timestamp"] < 30
    times = (divmod(int(last["timestamp"]), 60) for last in (plain.estimates[-1], whole[-1]))
    expect(tab.locator("#place")).to_have_text(" / ".join(f"{m}:{s:02}" for m, s in times))

    tab.get_by_label("Speed").select_option("10")
    tab.get_by_role("button", name="Play").click()
    plain.until(lambda status, _: status["replay"]["speed"] == 10 and status["rate"] > 300)
    plain.until(lambda _, estimate: estimate["regime"] == "weightless")

    tab.get_by_label("Position").fill("20")
    plain.until(lambda _, estimate: estimate["resets"] == 1)
    assert next(e for e in plain.estimates if e["resets"])["timestamp"] == 20
    assert [e["seq"] for e in plain.estimates] == list(range(len(plain.estimates)))
    rows = [round(100 * e["timestamp"]) for e in plain.estimates]
    assert np.array_equal([e["state"]["z"] for e in plain.estimates], whole["z"][rows])
    expect(tab.locator("#facts")).to_contain_text("lost0")


@contextmanager
def another_site(folder):
    (folder / "index.html").write_text("<!doctype html><title>Another site</title>")
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_only_its_own_page_can_steer(browser, replay, tmp_path):
    address, plain = replay
    post = (
        "([url, body]) => fetch(url, {method: 'POST', mode: 'no-cors', body}).then(r => r.status)"
    )
    with browser.new_page() as tab, another_site(tmp_path) as site:
        tab.goto(site)
        with tab.expect_response(f"{address}steer") as answer:
            tab.evaluate(post, [f"{address}steer", '{"paused": true}'])
        assert answer.value.status == 403
        assert tab.request.post(f"{address}steer", data='{"paused": true}').status == 403
        plain.next_status()
        assert not plain.next_status()["paused"]

        tab.goto(address)
        for body in ('{"speed": 0}', '{"seek": "x"}', '{"quit": 1}', "["):
            assert tab.evaluate(post, ["steer", body]) == 400
        assert tab.evaluate(post, ["steer", '{"paused": true}']) == 204
        plain.until(lambda status, _: status["paused"])
