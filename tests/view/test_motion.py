"""Rotations and ground tracks: what a frame holds, and what the browser makes of it."""

from contextlib import closing

import msgpack
import numpy as np
import pytest
import zmq
from playwright.sync_api import expect

from streamkf.view.listener import Listener
from tests.support import free_endpoint, wait_until
from tests.view.browser import HOSTILE, body_axes, drawn
from tests.view.rig import address_of, estimate, kind_of, points, status, unpacked
from tests.view.test_frames import facts, shown

TURN = ["r_x", "r_y", "r_z"]
STATUS = status(
    rotations={HOSTILE: TURN},
    internal=["stays"],
    outliers={"stays": 3},
    units={"yaw": "deg", "east": "m", "north": "m"},
)


def heading(seq, degrees):
    """Return the estimate of a level body that has turned so far, and moves north-east."""
    yaw = (degrees + 180) % 360 - 180
    half = np.radians(yaw) / 2
    state = dict(zip(TURN, (0, 0, 2 * half), strict=True))
    state |= {"east": 3.0 * seq, "north": 1.0 * seq, "b_x": 1, "b_y": 2, "b_z": 3}
    outputs = {"qw": np.cos(half), "qx": 0, "qy": 0, "qz": np.sin(half), "yaw": yaw}
    return estimate(
        seq,
        state=state,
        covariance=np.diag(np.square([*np.radians([0.3, 0.4, 2]), 1, 2, 1, 1, 1])).tolist(),
        outputs=outputs,
        output_std=dict.fromkeys(outputs, 0.1),
        measured={"stays": 0},
        innovation={"stays": 1},
    )


def frame_of(headings, announced=STATUS):
    with closing(Listener(free_endpoint())) as listener:
        return shown(listener, announced, *(heading(k, x) for k, x in enumerate(headings)))


def test_angles_lead_vectors_share_a_chart_and_an_assumption_is_no_sensor():
    frame = frame_of([10, 20])
    charts = frame["view"]["charts"]
    assert [c["title"] for c in charts if not c.get("internal")] == ["yaw", "east", "north", "b"]
    assert [c["title"] for c in charts if c.get("internal")] == [HOSTILE, "q"]
    assert [tile["name"] for tile in frame["view"]["outputs"]] == ["yaw"]
    assert points(charts[3], "b_y")[1].tolist() == [2, 2]
    assert facts(frame)["outliers"] == "0"


@pytest.mark.parametrize("announced", [status(), status(rotations={"r": ["a", "b", "c"]})])
def test_there_is_no_body_unless_the_status_names_its_states(announced):
    assert frame_of([10], announced)["view"]["bodies"] == []


def test_nothing_is_drawn_across_a_wrap_even_when_thinned():
    charts = {c["title"]: c for c in frame_of(np.arange(3000) / 2)["view"]["charts"]}
    for title, name, turn in (("yaw", "estimate", 360), (HOSTILE, "r_z", 6.28), ("q", "qz", 2)):
        line = points(charts[title], name)[1]
        assert np.isnan(line).sum() == 4
        assert np.nanmax(abs(np.diff(line))) < turn / 20
    assert np.nanmax(abs(np.diff(points(charts["yaw"], "95% band")[1]))) < 18


def test_an_angle_that_dithers_at_its_wrap_is_drawn_as_dots():
    yaw = frame_of([179, 181] * 500)["view"]["charts"][0]["traces"][-1]
    assert yaw["dots"]
    assert set(unpacked(yaw["y"])) == {-179, 179}


def test_the_live_body_turns_and_holds_still_in_a_pause(cli, tab):
    endpoint = free_endpoint()
    with zmq.Context() as context, context.socket(zmq.XPUB) as service:

        def send(*messages):
            for message in messages:
                service.send_multipart([f"{kind_of(message)}/s/".encode(), msgpack.packb(message)])

        service.linger, service.rcvtimeo = 0, 60_000
        service.bind(endpoint)
        tab.goto(address_of(cli.start("view", endpoint, "--port", 0)))
        assert len({service.recv() for _ in range(3)}) == 3
        send(STATUS, heading(0, 0), heading(1, 90))
        wait_until(lambda: body_axes(tab) == ["N", "-E", "Up"])
        expect(tab.locator(".body header")).to_have_text(f"{HOSTILE}tilt ±0.5°, heading ±2°")
        wait_until(lambda: drawn(tab, "track", "path") == [[0, 3], [0, 1]])
        east, north = np.array(drawn(tab, "track", "95&#37; ellipse"))  # as Plotly is given it
        assert (east - 3) ** 2 + ((north - 1) / 2) ** 2 == pytest.approx(5.991, abs=1e-3)

        tab.get_by_role("button", name="Pause").click()
        send(heading(2, 180), STATUS | {"resets": 7})
        expect(tab.locator("#facts")).to_contain_text("restarts7")
        assert body_axes(tab) == ["N", "-E", "Up"]
        tab.get_by_role("button", name="Resume").click()
        wait_until(lambda: body_axes(tab) == ["-E", "-N", "Up"])
