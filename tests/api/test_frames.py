"""Frames as sources."""

from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

import streamkf
from streamkf import InputError
from tests import models

pytestmark = pytest.mark.usefixtures("interpreted")

CONFIG = models.walk()
CONFIG["measurements"]["y"]["unit"] = "m"
SECONDS, Y = np.arange(5) / 4, [1.0, None, 3.0, 4.0, 2.0]
START = datetime(2026, 3, 29, 0, 59, 59, 500_000, UTC)  # Paris puts its clocks forward
DURATIONS = [timedelta(seconds=s) for s in SECONDS]
DATES = [START + duration for duration in DURATIONS]
PARIS = pd.DatetimeIndex(DATES).tz_convert("Europe/Paris")


def assert_reads(frame, times, **keywords):
    track = streamkf.filter(CONFIG, frame, **keywords)
    assert track.timestamps.tolist() == times.tolist()
    np.testing.assert_array_equal(track.measured["y"], np.array(Y, dtype=float))


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"y": Y}, index=PARIS),
        pd.DataFrame({"y": Y}, index=pd.DatetimeIndex(DATES).tz_localize(None).as_unit("ms")),
        pd.DataFrame({"y": Y, "when": PARIS}),
        pd.DataFrame({"y": Y, "when": PARIS.astype(str)}),
        pd.DataFrame({"y": Y, "when": PARIS, "run": 1}).set_index(["run", "when"]),
        pl.DataFrame({"y": Y, "at": DATES}).with_columns(
            pl.col("at").dt.convert_time_zone("Japan")
        ),
        pl.DataFrame({"y": Y, "day": [d.date() for d in DATES], "time": [d.time() for d in DATES]}),
        {"y": Y, "when": DATES},
        {"y": Y, "when": PARIS},
        {"y": Y, "timestamp": PARIS.as_unit("ns").asi8},
    ],
)
def test_dates_are_times(frame):
    assert_reads(frame, START.timestamp() + SECONDS)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"y": Y}, index=pd.TimedeltaIndex(DURATIONS)),
        pd.DataFrame({"y": Y}, index=pd.Index(SECONDS * 1000, name="Time (ms)")),
        pd.DataFrame({"time": SECONDS, "y": pd.array(Y, "Float64")}, index=[9, 3, 4, 4, 0]),
        pd.DataFrame({"time": SECONDS, "y": pd.array(Y, "Int8"), 3: pd.Categorical(list("abcab"))}),
        pd.DataFrame({"time": SECONDS, "y": [1, pd.NA, Decimal(3), "4", np.float32(2)]}),
        pd.DataFrame({"time": SECONDS, "Y (cm)": [100, np.inf, 300, 400, 200], "note": pd.NA}),
        pd.DataFrame({"time": SECONDS, "y": Y, "z": 9}).set_axis(["time", "y", "y"], axis=1),
        pd.DataFrame({("time", ""): SECONDS, ("y", "(m)"): Y, ("ok", ""): True}),
        pl.DataFrame({"since": DURATIONS, "y": Y, "list": [[1, 2]] * 5, "pair": [{"a": 1}] * 5}),
        pl.DataFrame({"t": SECONDS, "y": Y, "none": None}).cast({"y": pl.Decimal(9, 2)}).lazy(),
        {"t": SECONDS, "y": np.ma.masked_equal([1, 0, 3, 4, 2], 0), "note": "steady"},
        {"t": [time(0, 0, int(s), int(s % 1 * 1e6)) for s in SECONDS], "y": Y},
    ],
)
def test_other_forms(frame):
    assert_reads(frame, SECONDS)


def test_the_options_of_a_log_apply():
    numbered = pd.DataFrame(np.array([SECONDS * 1000, Y], dtype=float).T)
    assert_reads(numbered, SECONDS, mappings={"time": "0:ms", "y": 1})
    assert_reads({"y": Y}, SECONDS, settings={"log.rate": 4})
    assert_reads({"time": DURATIONS, "y": Y}, SECONDS, settings={"channels.time.unit": "ms"})
    marked = {"time": SECONDS, "y": [1, -999, 3, 4, 2]}
    assert_reads(marked, SECONDS, settings={"channels.y.missing": -999})


def test_days_and_rows_with_no_time():
    days = [date(1970, 1, 2), None, date(1970, 1, 4)]
    for column in (days, pd.to_datetime(days), pl.Series(days)):
        track = streamkf.filter(CONFIG, {"day": column, "y": 1})
        assert track.timestamps.tolist() == [86_400, 3 * 86_400]


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (pd.DataFrame({"y": Y}, index=PARIS)[::-1], "<frame>: its times run backwards"),
        (pd.DataFrame({"y": Y}), "no column of times"),
        (pd.DataFrame({"t": SECONDS, "y": PARIS}), "holds dates or durations"),
        (pd.DataFrame({"t": SECONDS, "y": "high"}), "holds no number"),
        (pd.DataFrame({"t": [], "y": []}), "empty"),
        ({}, "empty"),
        ({"t": SECONDS, "y": [1, 2]}, "y: expected one column of 5 values"),
    ],
)
def test_what_is_refused(frame, words):
    with pytest.raises(InputError, match=words):
        streamkf.filter(CONFIG, frame)
