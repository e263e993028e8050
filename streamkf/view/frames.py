"""One frame of the page: all that it shows at a moment, in words and thinned charts."""

from heapq import nlargest
from typing import Any

import numpy as np
from pydantic import BaseModel, FiniteFloat, NonNegativeInt

from streamkf.charts.bodies import bodies
from streamkf.charts.curves import Status
from streamkf.charts.estimates import against_time, estimate_charts, figure, nis_chart
from streamkf.charts.events import marks
from streamkf.charts.planes import error_names, ground_track, plane_of
from streamkf.charts.traces import packed
from streamkf.view.history import History
from streamkf.view.listener import Listener
from streamkf.view.streams import Heard
from streamkf.view.timeline import Timeline

POINTS = 600  # for each line: about one a pixel
_ALL_POINTS = 8000  # shared among the charts of a large model
_FEWEST_ROWS = 30  # a slow stream gets a longer window
_LAST_ROW = np.array([-1])
_MARKS, _LATEST = 400, 5  # events on the charts, and in words


class Wish(BaseModel):
    """What a browser wants to see."""

    stream: str | None = None
    span: FiniteFloat = 30.0
    """Seconds back from the latest estimate; 0 for all that is held."""
    zoom: tuple[FiniteFloat, FiniteFloat] | None = None
    charts: bool = True
    events: NonNegativeInt = 0
    """How many of the time line's it has."""


def frame(listener: Listener, wish: Wish, timeline: Timeline | None = None) -> dict[str, Any]:
    name = listener.streams.choose(wish.stream)
    heard = None if name is None else listener.streams.heard[name]
    shown: dict[str, Any] = {
        "streams": sorted(listener.streams.heard),
        "stream": name,
        "phase": heard.phase if heard else "waiting",
        "regime": heard.history.regime if heard and heard.history else None,
        "events": _latest_events(heard.history) if heard and heard.history else [],
        "notice": _notice(listener, heard),
        "facts": _facts(heard) if heard else [],
        "has_estimates": bool(heard and heard.history),
    }
    if heard and timeline:
        shown["timeline"] = timeline.message(wish.events) | _replay(heard)
    if heard and heard.history and wish.charts and _holds(heard.history, wish):
        with np.errstate(all="ignore"):
            shown["view"] = _view(heard.history, heard.status, wish)
    elif heard and heard.history and heard.status.rotations:
        now = heard.history.time[-1]
        shown["bodies"] = bodies(heard.history.curves(now, now), heard.status, _LAST_ROW)
    return shown


def _replay(heard: Heard) -> dict[str, Any]:
    """The position has moved on with the estimates that have come since the status."""
    status, shown = heard.status, heard.status.replay.model_dump()
    if heard.history and status.estimates and not status.replay.seeking:
        shown["position"] += max(heard.history.timestamp - status.timestamp, 0)
    return shown | {"paused": status.paused}


def _holds(history: History, wish: Wish) -> bool:
    """Return False for a zoom into rows that have gone; the page then keeps what it has."""
    return wish.zoom is None or history.time[0] < max(wish.zoom)


def _view(history: History, status: Status, wish: Wish) -> dict[str, Any]:
    start, stop = wish.zoom or _window(history, 0 if status.phase == "ended" else wish.span)
    first, last = sorted((start, stop))
    curves = history.curves(first, last)
    events = (event for event in history.events if first <= event.time <= last)
    outputs = (name for name in status.ranked(curves) if name in history.outputs)
    most = max(60, min(POINTS, _ALL_POINTS // (len(curves.value) + len(curves.measured))))
    axis = against_time(history.axis, start, stop)
    nis = nis_chart(curves, POINTS // 2)
    latest = history.curves(history.time[-1], history.time[-1])
    state = [latest.value[name][-1] for name in history.states]
    return {
        "zoomed": wish.zoom is not None,
        "outputs": [figure(curves, name, status.units.get(name, "")) for name in outputs],
        "marks": marks(events, _MARKS) if history.events else None,
        "charts": [chart | axis for chart in estimate_charts(curves, status, most)],
        "bodies": bodies(curves, status, _LAST_ROW),
        "track": ground_track(curves, status, POINTS, [state], [history.covariance]),
        "nis": nis and nis | axis,
        "plane": {
            "kind": "present",
            **plane_of(history.states, status.units, status.internal),
            "names": error_names(history.states, status.rotations),
            "covariances": packed(history.covariance),
        },
    }


def _latest_events(history: History) -> list[dict[str, str]]:
    latest = nlargest(_LATEST, history.events)
    return [{"name": event.name, "time": f"{event.time:z.2f} s"} for event in latest]


def _window(history: History, span: float) -> tuple[float, float]:
    first, last = history.time[0], history.time[-1]
    if span <= 0:
        return first, last
    start = max(first, min(last - span, history.time[-min(_FEWEST_ROWS, len(history.time))]))
    return start, max(last, start + span / 3)  # a young stream fills a part, then draws together


def _notice(listener: Listener, heard: Heard | None) -> str:
    """Return what a person should be told first, if anything."""
    where = listener.endpoint
    if listener.link == "refused":
        return f"{where} refused the connection. Are --key and --server-key right?"
    if listener.unreadable and not (heard and heard.history):
        return f"{where} sends messages that this version of streamkf cannot read."
    if heard is None:
        if listener.link == "up":
            return f"Connected to {where}, and waiting for a stream."
        return f"Waiting for a service at {where}. To start one, try: streamkf demo"
    if heard.is_silent:
        return (
            f"Nothing from {where} for {heard.silence:.0f} s. The page carries on when it is back."
        )
    if heard.phase == "seeking" and not heard.history:
        return "Filtering what comes before the start, in silence."
    if heard.phase == "waiting":
        return "The service is up, and waiting for the samples that start the filter."
    if heard.phase == "stale":
        return "The service is up, but its source has gone quiet."
    if heard.phase == "ended":
        rest = _fault(heard.status) if heard.history else "None of it was kept here."
        return f"The stream has ended. {rest}".strip()
    if heard.status.keys is not None:
        return f"This feed has a stream for each of its {heard.status.keys:,} keys. Pick one above."
    if not heard.history:
        return "Waiting for the next estimate."
    return _fault(heard.status)


def _fault(status: Status) -> str:
    """Return the gravest finding, in a sentence. A run that has only just begun has none."""
    faults = (f for f in status.findings if f.verdict != "good" and f.kind != "too_few")
    return next((f"{fault.verdict.capitalize()}: {fault.text}" for fault in faults), "")


def _facts(heard: Heard) -> list[dict[str, Any]]:
    status, history = heard.status, heard.history

    def fact(label: str, value: str, hint: str, warn: object = False) -> dict[str, Any]:
        return {"label": label, "value": value, "hint": hint, "warn": bool(warn)}

    is_flowing = heard.phase == "running" and status.rate > 0
    rate = f"{status.rate:,.0f} Hz" if status.rate >= 10 else f"{status.rate:.2g} Hz"
    lost, skipped = history.lost if history else 0, status.skipped()
    details = "\n".join(f"{n:,} {what}" for what, n in skipped.items())
    findings = "\n".join(finding.text for finding in status.findings)
    modes = "full: the whole filter; steady: its settled gain; coast: prediction only"
    facts = [
        fact("rate", rate if is_flowing else "–", "Estimates a second"),
        fact("lost", f"{lost:,}", "Estimates that were published, but not seen here", lost),
        fact(
            "outliers", f"{sum(status.sensor_outliers.values()):,}", details or "None was flagged"
        ),
        fact("dropped", f"{sum(status.dropped.values()):,}", details or "Every sample was used"),
        fact("restarts", f"{status.resets:,}", status.last_reset or "None", status.resets),
        fact("mode", history.mode if history else "–", modes),
        fact("verdict", status.verdict, findings or "No findings", status.verdict != "good"),
    ]
    for source in status.sources:
        counts = [f"{k.replace('_', ' ')}: {n:,.0f}" for k, n in source.counters.items() if n]
        phase = "ended" if heard.phase == "ended" else source.phase
        if heard.is_silent:
            phase = "unknown"
        words = " · ".join(filter(None, [phase, source.note, *counts]))
        name = source.uri.replace("\\", "/").rstrip(":/").rpartition("/")[2]
        facts.append(fact(name or "source", words, source.uri, phase not in ("running", "ended")))
    return facts
