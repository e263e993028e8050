"""Dates and durations as times."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import streamkf
from streamkf.runtime import compiler
from tests.models import walk

START = datetime(2026, 3, 1, tzinfo=UTC).timestamp()
SINCE = np.arange(20) / 4
DATES = pd.date_range("2026-03-01", periods=20, freq="250ms")
PARIS = DATES.tz_localize("UTC").tz_convert("Europe/Paris")
COLUMNS = {
    "naive index": (DATES, START),
    "index with a zone": (PARIS, START),
    "series with a zone": (pd.Series(PARIS.as_unit("ns")), START),
    "datetimes": (list(DATES.to_pydatetime()), START),
    "datetimes with a zone": (list(PARIS.to_pydatetime()), START),
    **{unit: (DATES.values.astype(f"M8[{unit}]"), START) for unit in ("ns", "us", "ms", "250ms")},
    "index of durations": (DATES - DATES[0], 0),
    "timedeltas": ([timedelta(seconds=s) for s in SINCE], 0),
    **{
        f"{unit} long": ((DATES - DATES[0]).values.astype(f"m8[{unit}]"), 0)
        for unit in ("ns", "ps")
    },
}


@pytest.fixture(params=["native", "interpreted"])
def estimator(request, monkeypatch):
    monkeypatch.setattr(compiler, "PATIENCE", 100)
    if request.param == "interpreted":
        request.getfixturevalue("interpreted")
    # A model is built once, so each way needs its own.
    return streamkf.Estimator(walk(max_gap=1e12 + len(request.param)))


@pytest.mark.parametrize("case", COLUMNS)
def test_dates_and_durations_are_seconds(estimator, case):
    times, start = COLUMNS[case]
    assert list(streamkf.Estimator(estimator.config).run(times, {}).timestamps) == list(
        start + SINCE
    )
    assert [estimator.step(time, {"y": 1.0}).timestamp for time in times] == list(start + SINCE)


def test_ticks_that_would_pass_for_the_next_second_are_not_taken_for_it(estimator):
    for time in range(5):
        estimator.step(time, {"y": 1.0})
    assert estimator.step(np.timedelta64(5, "ns"), {"y": 1.0}) is None
    assert estimator.dropped == {"late": 1}


@pytest.mark.parametrize(
    "time",
    [date(2026, 3, 1), np.datetime64("2026-03"), np.array(np.datetime64("2026-03-01", "ns"))],
)
def test_a_day_or_a_month_is_its_first_instant(estimator, time):
    assert estimator.step(time, {}).timestamp == START


def test_nat_is_no_time(estimator):
    for time in (pd.NaT, np.datetime64("NaT", "ns"), np.timedelta64("NaT", "ns")):
        assert estimator.step(time, {}) is None
    assert len(estimator.run(PARIS[:5].insert(2, pd.NaT), {})) == 5
    assert len(estimator.run(np.ma.array(DATES.values[5:8], mask=[0, 1, 0]), {})) == 2
    assert estimator.dropped == {"no_time": 5}


@pytest.mark.parametrize("case", COLUMNS)
def test_a_date_is_no_channels_value(estimator, case):
    column, _ = COLUMNS[case]
    with pytest.raises(streamkf.InputError, match="y: expected numbers"):
        estimator.run(SINCE, {"y": column})
    for time in range(5):
        estimator.step(time, {"y": 1.0})
    with pytest.raises(streamkf.InputError, match="y: expected a number"):
        estimator.step(5, {"y": column[1]})
