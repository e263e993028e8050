"""From messages to what a frame shows."""

import json
import math
from contextlib import closing

import numpy as np
import pytest
from scipy.stats import chi2

from streamkf.view import history, streams
from streamkf.view.frames import POINTS, Wish, frame
from streamkf.view.listener import Listener
from tests.support import free_endpoint
from tests.view.rig import estimate, event, kind_of, marked, points, status, unpacked


@pytest.fixture
def listener():
    with closing(Listener(free_endpoint())) as listener:
        yield listener


def shown(listener, *messages, **wish):
    for message in messages:
        getattr(listener.streams, f"take_{kind_of(message)}")(message)
    return json.loads(json.dumps(frame(listener, Wish(**wish)), allow_nan=False))


def facts(frame):
    return {fact["label"]: fact["value"] for fact in frame["facts"]}


def test_a_state_has_its_band_its_measurements_and_its_marks(listener):
    messages = [estimate(k, k, x=10.0 * k, resets=int(k >= 3)) for k in range(5)]
    messages[1]["outliers"] = ["y"]
    (chart,) = shown(listener, status(units={"x": "m"}), *messages)["view"]["charts"]
    assert chart["figure"] == {"name": "x", "value": "40.0", "spread": "± 2.0", "unit": "m"}
    time, edge = points(chart, "95% band")
    assert edge[time == 2] == pytest.approx([20 - 3.92, 20 + 3.92], abs=1e-3)
    np.testing.assert_equal(points(chart, "measured y"), [[0, 2, 3, 4], [1, 21, 31, 41]])
    np.testing.assert_equal(points(chart, "outlier"), [[1], [11]])
    assert unpacked(chart["restarts"]).tolist() == [3]


def test_a_measurement_that_is_no_state_is_shown_against_its_prediction(listener):
    _, chart = shown(listener, status(measures={}), estimate(0, x=7.0))["view"]["charts"]
    assert points(chart, "measured y")[1].tolist() == [8.0]
    assert points(chart, "predicted")[1].tolist() == [6.5]


def test_the_close_up_of_an_angle_goes_the_short_way_round(listener):
    message = estimate(0, x=179.0, measured={"y": -178.0})
    (chart,) = shown(listener, status(turns={"x": 360}), message)["view"]["charts"]
    assert points(chart, "measured y", strip=True)[1].tolist() == [3.0]


def test_nis_is_averaged_and_held_against_chi_square(listener):
    messages = (estimate(k, nis=4.0 * (k % 2)) for k in range(400))
    band, line = shown(listener, *messages)["view"]["nis"]["traces"]
    assert set(unpacked(line["y"])) == {2.0}
    edges = np.nanmin(unpacked(band["y"])), np.nanmax(unpacked(band["y"]))
    assert edges == pytest.approx(np.divide(chi2.interval(0.95, 50), 50))


def test_a_kilohertz_stream_is_thinned_and_bounded_and_keeps_its_spike(listener, monkeypatch):
    monkeypatch.setattr(history, "MOST_NUMBERS", 80_000)
    messages = (estimate(k, x=99.0 if k == 27_123 else math.sin(k / 900)) for k in range(30_000))
    (chart,) = shown(listener, status(), *messages, span=0)["view"]["charts"]
    time, x = points(chart, "estimate")
    assert len(time) <= POINTS + 4
    assert (time[x.argmax()], x.max(), time[-1]) == (27.123, 99, 29.999)
    assert 20 <= time[0] <= 21  # eight numbers a row leave room for 10 s
    assert "view" not in shown(listener, zoom=(3, 4))


def test_lost_estimates_are_counted_to_the_very_end(listener):
    assert facts(shown(listener, *map(estimate, (100, 101, 105))))["lost"] == "3"
    assert facts(shown(listener, status("ended", estimates=110)))["lost"] == "7"


def test_a_new_run_replaces_the_old_one(listener):
    assert (
        shown(listener, *map(estimate, range(9)), status("ended", estimates=9))["phase"] == "ended"
    )
    again = shown(listener, estimate(0, x=5.0))
    assert again["phase"] == "running"
    assert points(again["view"]["charts"][0], "estimate")[1].tolist() == [5.0]
    shown(listener, status(estimates=1))
    assert not shown(listener, status("waiting"))["has_estimates"]


def test_unix_time_counts_from_its_start_and_a_clock_that_goes_back_is_joined(listener):
    stamps = (1.7e9, 1.7e9 + 2, 5.0, 6.0)
    (chart,) = shown(listener, status(), *map(estimate, range(4), stamps))["view"]["charts"]
    assert points(chart, "estimate")[0].tolist() == [0, 2, 2, 3]
    assert chart["x_title"].startswith("seconds since 2023-11-14 22:13:20 UTC, joined")


def test_an_event_lies_where_it_happened_on_the_axis_that_is_shown(listener):
    first = estimate(0, 1.7e9), estimate(1, 1.7e9 + 2), event("up", 1.7e9 + 1)
    second = estimate(2, 5.0), estimate(3, 9.0, regime="free"), event("down", 8.0)
    both = shown(listener, event("early", 1.7e9), *first, *second, event("slow", 5.5))
    assert marked(both["view"]["marks"]) == [(1, "up"), (2.5, "slow"), (5, "down")]
    assert [" ".join(told.values()) for told in both["events"]] == [
        "down 5.00 s",
        "slow 2.50 s",
        "up 1.00 s",
    ]
    assert both["regime"] == "free"
    assert marked(shown(listener, zoom=(3, 2))["view"]["marks"]) == [(2.5, "slow")]


def test_events_stay_with_their_own_stream_and_run(listener):
    messages = estimate(5, 2, stream="s/a"), estimate(5, 2, stream="s/b"), event("up", 2, "s/a")
    assert shown(listener, *messages, event("up", 2, "other"), stream="s/a")["events"]
    other = shown(listener, stream="s/b")
    assert (other["events"], other["streams"]) == ([], ["s/a", "s/b"])
    again = shown(listener, estimate(0, 2, stream="s/a"), stream="s/a")
    assert (again["events"], again["view"]["marks"], again["regime"]) == ([], None, None)


def test_events_are_bounded_and_leave_the_charts_with_their_estimates(listener, monkeypatch):
    monkeypatch.setattr(history, "MOST_NUMBERS", 800)
    gone = shown(listener, estimate(0, 0), event("up", 0), *(estimate(k, k) for k in range(1, 200)))
    assert marked(shown(listener, span=0)["view"]["marks"]) == []
    assert gone["events"] == [{"name": "up", "time": "0.00 s"}]
    flood = shown(listener, *(event(f"{k:<999}", 190 + k / 1000) for k in range(5000)))
    assert len(listener.streams.heard["s"].history.events) == history.MOST_EVENTS
    assert [told["name"].strip() for told in flood["events"]] == [*map(str, range(4999, 4994, -1))]
    assert len(json.dumps(flood)) < 100_000


def test_the_headlines_lead_and_the_filters_own_states_come_last(listener):
    state, outputs = dict.fromkeys(("own", "x", "v"), 0), dict.fromkeys("pq", 0)
    message = estimate(0, state=state, covariance=np.eye(3), outputs=outputs, output_std=outputs)
    headlines = {title: {"name": title} for title in ("v", "q", "own", "absent")}
    view = shown(listener, status(headlines=headlines, internal=["own"]), message)["view"]
    assert [chart["title"] for chart in view["charts"]] == ["v", "q", "p", "x", "own"]
    assert [chart["title"] for chart in view["charts"] if chart.get("internal")] == ["own"]
    assert [output["name"] for output in view["outputs"]] == ["q", "p"]
    assert (view["plane"]["order"], view["plane"]["internal"]) == ([1, 2, 0], False)
    assert shown(listener, status(internal=["own", "v"]))["view"]["plane"]["internal"]


def test_a_slow_stream_gets_a_longer_window(listener):
    messages = (estimate(k, 60.0 * k) for k in range(100))
    assert shown(listener, *messages)["view"]["charts"][0]["x_range"] == [4200, 5940]


def test_of_many_streams_a_few_are_kept_and_any_can_be_picked(listener, monkeypatch):
    monkeypatch.setattr(streams, "MOST_STREAMS", 300)
    names = [f"s{k:03}" for k in range(400)]

    def round_of(seq):
        return [m for name in names for m in (status(stream=name), estimate(seq, stream=name))]

    assert len(shown(listener, *round_of(0))["streams"]) == 300
    assert not shown(listener, stream="s399")["has_estimates"]
    assert shown(listener, *round_of(1), stream="s399")["has_estimates"]
    kept = [heard for heard in listener.streams.heard.values() if heard.history]
    assert len(kept) == streams.MOST_FOLLOWED


def test_the_stream_shown_first_is_one_that_runs_and_it_stays(listener):
    others = status("waiting", "idle"), status(stream="feed", keys=2)
    assert shown(listener, *others, estimate(0, stream="b"))["stream"] == "b"
    assert shown(listener, estimate(0, stream="a"))["stream"] == "b"


def test_the_largest_model_gives_a_small_frame(listener):
    state, covariance = {f"x{i}": 1.0 for i in range(64)}, np.eye(64)
    messages = (estimate(k, state=state, covariance=covariance, nis=k % 7) for k in range(1500))
    view = shown(listener, *messages)["view"]
    assert len(view["charts"]) == 65
    assert len(json.dumps(view)) < 1_000_000
