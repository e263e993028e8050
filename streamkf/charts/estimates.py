"""The charts that page and report share: estimates against measurements, and NIS."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from streamkf.charts.curves import Curves, Status, TimeAxis, wrapped
from streamkf.charts.thinning import scatter
from streamkf.charts.traces import Z95, Chart, Pen, Trace, packed, trace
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

    The filter's own states come last, and are marked `internal`.
    """
    pen = Pen(curves.time, most)
    present = [c for c, values in curves.measured.items() if np.isfinite(values).any()]

    def chart_of(name: str) -> Chart:
        channels = [c for c in present if status.measures.get(c) == name]
        return _estimate(pen, curves, status, name, channels)

    charts = [chart_of(name) for name in status.ranked(curves)]
    indirect = [c for c in present if status.measures.get(c) not in curves.value]
    place = 1 if len(indirect) == 1 else len(charts)  # a lone sensor belongs near the top
    charts[place:place] = [_prediction(pen, curves, status, channel) for channel in indirect]
    charts += [chart_of(n) | {"internal": True} for n in curves.value if n in status.internal]
    restarts = curves.time[1:][np.diff(curves.resets) > 0]
    marks = packed(restarts[scatter(restarts, restarts, _MOST_RESTARTS)])
    return [chart | {"restarts": marks} for chart in charts]


def plane_of(states: Sequence[str], units: Mapping[str, str], internal: Collection[str]) -> Chart:
    """Return what every plane of two states begins with. The first two in `order` are its axes."""
    order = sorted(range(len(states)), key=lambda i: states[i] in internal)
    return {
        "names": states,
        "units": [units.get(name, "") for name in states],
        "order": order,
        "internal": any(states[i] in internal for i in order[:2]),
    }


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


def _estimate(pen: Pen, curves: Curves, status: Status, name: str, channels: list[str]) -> Chart:
    value, reach = curves.value[name], Z95 * curves.std[name]
    rims = pen.rows(reach, share=0.25)
    rows = np.union1d(pen.rows(value), rims)
    traces = [
        pen.band("band", "95% band", rows, (value - reach)[rows], (value + reach)[rows]),
        pen.band("band", "95% band", rims, -reach[rims], reach[rims], strip=True),
    ]
    sizes = [reach]
    for shade, channel in enumerate(channels):
        residual = wrapped(curves.measured[channel] - value, status.turns.get(name, 0))
        traces += _readings(pen, curves, channel, residual, shade)
        sizes.append(residual)
    traces.append(pen.line("estimate", "estimate", value))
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
