"""Charts against time as one SVG picture, for where there is no script to draw them."""

import math
import re
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from streamkf.charts.events import Event, marks
from streamkf.charts.traces import Chart, Trace, unpacked

_WIDTH, _LEFT, _RIGHT = 860, 72, 16
_HEAD, _PLOT, _FOOT = 30, 124, 22  # heights, in each chart
_LETTER = 6.5  # about the width of one
_MOST_MARKS = 40
# As in static/theme.css.
_INK, _SOFT, _GRID = "#1a2230", "#5d6879", "#e1e4e9"
_ESTIMATE, _OUTLIER, _EVENT = "#1f63d6", "#d12d3f", "#6b4bb0"
_SHADES = ("#e08a1e", "#1a9b8a", "#9357d1", "#d1558f", "#6f8f1f", "#7a8699")
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class _Scale(NamedTuple):
    """From values to pixels."""

    low: float
    high: float
    start: float
    stop: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        shares = (values - self.low) / (self.high - self.low)
        return np.asarray(self.start + (self.stop - self.start) * shares.clip(-20, 20))

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Return the places and the labels of some round values."""
        least = (self.high - self.low) / most
        power = 10.0 ** math.floor(math.log10(least))
        step = next(power * k for k in (1, 2, 5, 10, 20) if power * k >= least)
        values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1.0)
        return list(zip(self(values).tolist(), (f"{x:z.12g}" for x in values), strict=True))


def picture(
    charts: Sequence[Chart], start: float, stop: float, time_title: str, events: Sequence[Event]
) -> str:
    """Return the charts one above the other, without their close-ups."""
    x = _Scale(*_padded(start, stop, 0), 0, _WIDTH - _LEFT - _RIGHT)
    marked = marks((event for event in events if event.time >= start), _MOST_MARKS)
    places, each = x(unpacked(marked["times"])), _HEAD + _PLOT + _FOOT
    body = "".join(
        f'<g transform="translate({_LEFT} {k * each + _HEAD})">{_chart(chart, x, places)}'
        f"{_names(places, marked['names'], x) * (k == 0)}</g>"
        for k, chart in enumerate(charts)
    )
    height = len(charts) * each + 20
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}" '
        f'viewBox="0 0 {_WIDTH} {height}" font-family="system-ui, sans-serif" font-size="11">'
        f'<rect width="100%" height="100%" fill="#fff"/>{body}'
        f"{_text(_LEFT + x.stop / 2, height - 8, time_title, 'middle')}</svg>"
    )


def _chart(chart: Chart, x: _Scale, events: np.ndarray) -> str:
    traces = [trace for trace in chart["traces"] if not trace.get("strip")]
    low, high = chart.get("y_range") or _extent(traces)
    y = _Scale(*_padded(low, high, 0.06), _PLOT, 0)
    across, up = x.ticks(10), y.ticks(5)
    grid = _uprights([at for at, _ in across]) + "".join(f"M0 {at:.1f}H{x.stop}" for at, _ in up)
    title = chart["title"] + f" ({chart['y_title']})" * bool(chart["y_title"])
    dashed = 'stroke-dasharray="4 3"'
    return "".join(
        [
            f'<g font-size="13" font-weight="600">{_text(0, -9, title, "start", _INK)}</g>',
            _legend(traces, x),
            f'<path d="{grid}" stroke="{_GRID}"/>',
            *(_text(at, _PLOT + 14, label, "middle") for at, label in across),
            *(_text(-6, at + 4, label, "end") for at, label in up),
            f'<svg width="{x.stop}" height="{_PLOT}">',  # which clips what is drawn in it
            *(_drawn(trace, x, y) for trace in traces),
            f'<path d="{_uprights(events.tolist())}" stroke="{_EVENT}" opacity=".6" {dashed}/>',
            f'<path d="{_uprights(x(unpacked(chart["restarts"])).tolist())}" '
            f'stroke="{_OUTLIER}" {dashed}/></svg>',
            f'<rect width="{x.stop}" height="{_PLOT}" fill="none" stroke="{_GRID}"/>',
        ]
    )


def _drawn(trace: Trace, x: _Scale, y: _Scale) -> str:
    points, colour = (
        np.column_stack([x(unpacked(trace["x"])), y(unpacked(trace["y"]))]),
        _colour(trace),
    )
    is_dotted = trace["role"] in ("measured", "outlier") or trace.get("dots") or len(points) == 1
    path, is_lifted = [], True
    for across, up in points.tolist():
        if is_known := math.isfinite(across + up):
            place = f"{across:.1f} {up:.1f}"
            path.append(f"M{place}h0" if is_dotted else f"{'M' if is_lifted else ' '}{place}")
        is_lifted = not is_known
    if trace["role"] == "band":
        return f'<path d="{"".join(path)}" fill="{colour}" opacity=".2"/>'
    return (
        f'<path d="{"".join(path)}" fill="none" stroke="{colour}" stroke-linecap="round" '
        f'stroke-linejoin="round" stroke-width="{3 if is_dotted else 1.5}"/>'
    )


def _colour(trace: Trace) -> str:
    if "shade" in trace:
        return _SHADES[int(trace["shade"]) % len(_SHADES)]
    return _OUTLIER if trace["role"] == "outlier" else _ESTIMATE


def _legend(traces: Sequence[Trace], x: _Scale) -> str:
    keys = "".join(
        f'<tspan dx="12" fill="{_colour(trace)}{"50" * (trace["role"] == "band")}">'
        f"■</tspan> {_safe(name)}"
        for name, trace in {trace["name"]: trace for trace in reversed(traces)}.items()
        if name
    )
    return f'<text x="{x.stop}" y="-9" text-anchor="end" fill="{_SOFT}">{keys}</text>'


def _names(places: np.ndarray, names: Sequence[str], x: _Scale) -> str:
    """Name each event beside its line, in the first of three rows that has room."""
    labels, ends = [], [-math.inf] * 3
    for at, name in zip(places.tolist(), names, strict=True):
        left = at + 3 if at + 3 + _LETTER * len(name) < x.stop else at - 3 - _LETTER * len(name)
        if (row := next((i for i, end in enumerate(ends) if end < left), None)) is not None:
            ends[row] = left + _LETTER * len(name)
            labels.append(_text(left, 12 + 12 * row, name, "start", _EVENT))
    return "".join(labels)


def _extent(traces: Sequence[Trace]) -> tuple[float, float]:
    values = np.concatenate([unpacked(trace["y"]) for trace in traces])
    known = values[np.isfinite(values)]
    return (known.min(), known.max()) if len(known) else (0.0, 0.0)


def _padded(low: float, high: float, share: float) -> tuple[float, float]:
    """Return a range that is wide enough to have ticks, even for a constant."""
    low, high = (min(max(float(end), -1e300), 1e300) for end in (low, high))
    is_flat = high - low <= max(1e-10 * abs(high), 1e-300)
    margin = (1e-3 * abs(high) + (abs(high) < 1e-290)) if is_flat else share * (high - low)
    return low - margin, high + margin


def _uprights(places: Sequence[float]) -> str:
    return "".join(f"M{at:.1f} 0V{_PLOT}" for at in places)


def _text(x: float, y: float, words: str, anchor: str, colour: str = _SOFT) -> str:
    place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"'
    return f'<text {place} fill="{colour}">{_safe(words)}</text>'


def _safe(words: str) -> str:
    return escape(_NOT_XML.sub(" ", words))
