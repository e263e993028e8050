"""What the tests of the page share."""

import base64
import re

import numpy as np


def address_of(process):
    """Return the page's address, once the command has printed it."""
    seen = []
    for line in process.stderr:
        if found := re.search(r"http://\S+", line):
            return found[0]
        seen.append(line)
    raise AssertionError(f"no address in {''.join(seen)}")


def estimate(seq, timestamp=None, x=0.0, stream="s", **changes):
    """Return the message of a filter whose one state, `x`, is measured as `y`."""
    return {
        "v": 1,
        "stream": stream,
        "seq": seq,
        "timestamp": seq / 1000 if timestamp is None else timestamp,
        "state": {"x": x},
        "covariance": [[4.0]],
        "measured": {"y": x + 1},
        "innovation": {"y": 1.5},
        "nis": 1.0,
        "mode": "full",
        "outliers": [],
        "resets": 0,
    } | changes


def status(phase="running", stream="s", **changes):
    return {"v": 1, "stream": stream, "phase": phase, "measures": {"y": "x"}} | changes


def event(name, timestamp, stream="s", **changes):
    times = {"timestamp": timestamp, "known_at": timestamp + 1}
    return {"v": 1, "stream": stream, "name": name, **times, "state": {}, "outputs": {}} | changes


def kind_of(message):
    """Return the first part of a message's topic."""
    return "event" if "known_at" in message else "status" if "phase" in message else "estimate"


def marked(marks):
    """Return the time and the name of each mark."""
    return list(zip(unpacked(marks["times"]).tolist(), marks["names"], strict=True))


def unpacked(numbers):
    return np.frombuffer(base64.b64decode(numbers), "<f8")


def points(chart, name, strip=False):
    """Return x and y of a chart's first trace with this name."""
    trace = next(t for t in chart["traces"] if t["name"] == name and t.get("strip", False) == strip)
    return unpacked(trace["x"]), unpacked(trace["y"])
