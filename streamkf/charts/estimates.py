"""The charts that page and report share: estimates against measurements, and NIS."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamkf.charts.curves import Curves, Status, TimeAxis, wrapped
from streamkf.charts.thinning import scatter
from streamkf.charts.traces import Z95, Chart, Pen, Trace, packed, trace
from streamkf.charts.wraps import wraps
from streamkf.trust.consistency import bounds_of_mean
from streamkf.words import plus_minus

_MOST_RESTARTS = 60
_THIN = 0.015  # a band that reaches less of the way up its chart gets a close-up
_VAGUE = 8  # times the usual standard deviation
_AVERAGED = 50  # measured samples in the running mean of NIS


def figure(curves: Curves, name: str, unit: str) -> dict[str, str]:
    """Return a state's or an output's last value, for showing large."""
    value, std = (float(column[name][-1]) for column in (curves.value, curves.std))
    text = plus_minus(value if np.isfinite(value) else None, std if np.isfinite(std) else None)
    number, sign, spread = text.partition(" ± ")
    return {"name": name, "value": number, "spread": (sign + spread).strip(), "unit": unit}


def against_time(axis: TimeAxis, start: float, stop: float) -> Chart:
    """Return what every chart against time has. It is these that events are marked on."""
    return {
        "timed": True,
        "x_title": axis.title,
        "x_range": [start, stop] if start < stop else None,
    }


def settled_rows(value: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return the rows with a value, but for the first ones if the filter had no idea yet."""
    rows = np.flatnonzero(np.isfinite(value) & np.isfinite(std))
    if not len(rows):
        return rows
    first = np.argmax(std[rows] <= _VAGUE * np.percentile(std[rows], 75))
    return rows[first:]


def estimate_charts(curves: Curves, status: Status, most: int) -> list[Chart]:
    """Return a chart for each state and output, and for each measurement that is not a state.

    The parts of a vector share one. What is not the user's comes last, and is marked `internal`.
    """
    pen = Pen(curves.time, most)
    sensors = (c for c in curves.measured if c not in status.internal)
    present = [c for c in sensors if np.isfinite(curves.measured[c]).any()]
    ranked = status.ranked(curves)
    apart = {*status.headlined, *(status.measures.get(c, "") for c in present)}
    vectors = _vectors(curves, status, apart)

    def charts_of(names: list[str]) -> list[Chart]:
        charts = []
        for name in names:
            title, parts = vectors.get(name, (name, [name]))
            if len(parts) == 1:
                channels = [c for c in present if status.measures.get(c) == name]
                charts.append(_estimate(pen, curves, status, name, channels))
            elif name == parts[0]:
                charts.append(_vector(pen, curves, status, title, parts))
        return charts

    charts = charts_of(ranked)
    indirect = [c for c in present if status.measures.get(c) not in curves.value]
    place = 1 if len(indirect) == 1 else len(charts)  # a lone sensor belongs near the top
    charts[place:place] = [_prediction(pen, curves, status, channel) for channel in indirect]
    rest = [name for name in curves.value if name not in ranked]
    charts += [chart | {"internal": True} for chart in charts_of(rest)]
    restarts = curves.time[1:][np.diff(curves.resets) > 0]
    marks = packed(restarts[scatter(restarts, restarts, _MOST_RESTARTS)])
    return [chart | {"restarts": marks} for chart in charts]


def nis_chart(curves: Curves, most: int) -> Chart | None:
    """Return the running mean of NIS, with the range that an honest filter keeps 95% of it in."""
    freedom = curves.freedom
    measured = np.flatnonzero(np.isfinite(curves.nis) & (freedom > 0))
    if not len(measured):
        return None
    # Means of fewer samples are wilder. They are shown only while there is little else.
    shown = slice(_AVERAGED - 1 if len(measured) > 4 * _AVERAGED else 0, len(measured))
    total, count = (
        np.convolve(x[measured], np.ones(_AVERAGED))[shown] for x in (curves.nis, freedom)
    )
    mean, pen = np.clip(total / count, 1e-6, 1e12), Pen(curves.time[measured][shown], most)
    rows = pen.rows(count)
    return {
        "id": "nis",
        "title": "Are the bands honest?",
        "note": "If so, NIS stays near 1. Above the grey range they are too narrow; "
        "below it, too wide.",
        "y_title": f"NIS, mean of {_AVERAGED}",
        "log": True,
        "y_range": [min(np.percentile(mean, 10), 0.2), max(mean.max(), 5)],
        "traces": [
            pen.band("expected", "", rows, *bounds_of_mean(count[rows])),
            pen.line("estimate", "", mean),
        ],
    }


def _vectors(
    curves: Curves, status: Status, apart: set[str]
) -> dict[str, tuple[str, Sequence[str]]]:
    """Return the title and the parts of the chart that each part of a vector shares."""
    triples = {
        stem[:-1]: parts for stem, parts in curves.vectors("xyz").items() if stem[-1:] == "_"
    }
    found = {**triples, **status.quaternions_in(curves), **status.rotations_in(curves)}
    return {
        part: (title.rstrip("_") or "quaternion", parts)
        for title, parts in found.items()
        if apart.isdisjoint(parts)
        and len({(status.units.get(part), part in status.internal) for part in parts}) == 1
        for part in parts
    }


def _course(
    pen: Pen, value: np.ndarray, reach: np.ndarray, wrapping: np.ndarray
) -> tuple[Trace, Trace]:
    """Return an estimate's band and its line. Neither is drawn across a wrap."""
    if len(wrapping) > pen.most // 4:  # too many to keep, so nothing can be joined
        rows = scatter(pen.time, value, pen.most)
        dots = trace("estimate", "estimate", pen.time[rows], value[rows], dots=True)
        return trace("band", "95% band", [], []), dots
    pen = pen.lifted_at(wrapping)
    rows = np.union1d(pen.rows(value), pen.rows(reach, share=0.25))
    band = pen.band("band", "95% band", rows, (value - reach)[rows], (value + reach)[rows])
    return band, pen.line("estimate", "estimate", value)


def _vector(pen: Pen, curves: Curves, status: Status, title: str, parts: Sequence[str]) -> Chart:
    unit, wrapping = status.units.get(parts[0], ""), wraps(curves, status, parts)
    # A rotation's standard deviations are of small turns, not of these numbers.
    is_rotation = parts in status.rotations.values()
    bands, lines, ranges, figures = [], [], [], []
    for shade, name in enumerate(parts):
        value, reach = curves.value[name], Z95 * curves.std[name] * (not is_rotation)
        band, line = _course(pen, value, reach, wrapping)
        bands += [band | {"name": "", "shade": shade}] * (not is_rotation)
        lines.append(line | {"role": "series", "name": name, "shade": shade})
        ranges += _settled_range(value, reach, []) or []
        figures.append("{name} {value} {spread}".format_map(figure(curves, name, unit)))
    return {
        "id": f"vector:{title}",
        "title": title,
        "note": "Its axis times its angle, which jumps at half a turn."
        if is_rotation
        else " · ".join(figures),
        "y_title": unit,
        "y_range": [min(ranges), max(ranges)] if ranges and not is_rotation else None,
        "traces": [*bands, *lines[::-1]],
    }


def _estimate(pen: Pen, curves: Curves, status: Status, name: str, channels: list[str]) -> Chart:
    value, reach = curves.value[name], Z95 * curves.std[name]
    band, line = _course(pen, value, reach, wraps(curves, status, [name]))
    rims = pen.rows(reach, share=0.25)
    traces = [band, pen.band("band", "95% band", rims, -reach[rims], reach[rims], strip=True)]
    sizes = [reach]
    for shade, channel in enumerate(channels):
        residual = wrapped(curves.measured[channel] - value, status.turns.get(name, 0))
        traces += _readings(pen, curves, channel, residual, shade)
        sizes.append(residual)
    traces.append(line)
    unit = status.units.get(name, "")
    y_range = _settled_range(value, reach, [curves.measured[c] for c in channels])
    chart = {
        "id": f"estimate:{name}",
        "title": name,
        "figure": figure(curves, name, unit),
        "y_title": unit,
        "y_range": y_range,
    }
    if channels or (y_range and 0 < np.nanmedian(reach) < _THIN * np.ptp(y_range)):
        return chart | {"strip": _strip("close-up, around the estimate", sizes), "traces": traces}
    return chart | {"traces": [t for t in traces if not t.get("strip")]}


def _prediction(pen: Pen, curves: Curves, status: Status, channel: str) -> Chart:
    measured, innovation = curves.measured[channel], curves.innovation[channel]
    has = np.isfinite(measured)
    line = Pen(curves.time[has], pen.most).line(
        "estimate", "predicted", (measured - innovation)[has]
    )
    return {
        "id": f"measurement:{channel}",
        "title": channel,
        "y_title": status.units.get(channel, ""),
        "strip": _strip("close-up, around the prediction", [innovation]),
        "traces": [*_readings(pen, curves, channel, innovation, 0), line],
    }


def _readings(
    pen: Pen, curves: Curves, channel: str, residual: np.ndarray, shade: int
) -> list[Trace]:
    """Return a channel's dots and its outliers, each for the main panel and for the strip."""
    flagged, time = curves.outlier[channel] > 0, curves.time
    usual = scatter(time, np.where(flagged, np.nan, residual), pen.most * 2 // 3)
    odd = scatter(time, np.where(flagged, residual, np.nan), pen.most // 4)
    traces = []
    for values, strip in ((curves.measured[channel], False), (residual, True)):
        name = f"measured {channel}"
        traces.append(trace("measured", name, time[usual], values[usual], shade=shade, strip=strip))
        if len(odd):
            traces.append(trace("outlier", "outlier", time[odd], values[odd], strip=strip))
    return traces


def _strip(title: str, sizes: list[np.ndarray]) -> dict[str, Any]:
    """Scale the lower panel to what is usual, not to a spike or to the first guess."""
    known = (abs(x[np.isfinite(x)]) for x in sizes)
    usual = max((np.percentile(x[len(x) // 4 :], 90) for x in known if len(x)), default=0.0)
    return {"title": title, "reach": float(min(2.2 * usual, 1e300)) or 1.0}


def _settled_range(
    value: np.ndarray, reach: np.ndarray, readings: list[np.ndarray]
) -> list[float] | None:
    """Return a range for the y axis that the wide band of a first guess does not stretch."""
    if not len(rows := settled_rows(value, reach)):
        return None
    value, reach = value[rows], np.minimum(reach[rows], _VAGUE * np.median(reach[rows]))
    low = min([(value - reach).min(), *map(np.nanmin, readings)])
    high = max([(value + reach).max(), *map(np.nanmax, readings)])
    return [float(low), float(high)] if 0 < high - low < np.inf else None
