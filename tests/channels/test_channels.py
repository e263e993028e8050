from types import SimpleNamespace

import pytest

import streamkf
from streamkf import InputError, Sample
from streamkf.channels.mapping import Channels
from streamkf.channels.matching import find_column, match_time
from streamkf.model.loader import with_mappings


def channels(columns, *mappings, config="flight", units=None):
    config = with_mappings(streamkf.load(config), mappings)
    source = SimpleNamespace(
        uri="log.csv", config=config, columns=columns, units=units or {}, details={}, options=None
    )
    source.inferred = None
    return Channels(config, [source])


def converted(row, *mappings, **options):
    return channels(list(row), *mappings, **options).convert(0, [Sample(0, row)])[0].values


@pytest.mark.parametrize(
    ("candidates", "columns", "found"),
    [
        (["alt"], ["Alt (ft)", "alt"], "alt"),
        (["alt"], ["Alt (ft)", "Alt (m)"], "Alt (ft)"),
        (["t"], ["T (K)", "t (s)"], "t (s)"),
        (["height", "alt"], ["alt", "Height_m"], "Height_m"),
        (["#2"], ["a", "b"], "b"),
        (["#0", "#3"], ["a", "b"], None),
        (["z"], ["timestamp", "state.z"], "state.z"),
        (["z"], ["gyro.z", "accel.z"], None),
        (["alt"], ["alt_min", "salt"], None),
    ],
)
def test_the_likeliest_column_is_found(candidates, columns, found):
    assert find_column(candidates, columns) == found


def test_a_unit_comes_from_the_map_then_the_source_then_the_header():
    row = {"Alt (ft)": 1000}
    assert converted(row) == {"altitude": 304.8}
    assert converted(row, units={"Alt (ft)": "cm"}) == {"altitude": 10}
    assert converted(row, "altitude=-Alt:km", units={"Alt (ft)": "cm"}) == {"altitude": -1e6}


def test_whole_numbers_convert_to_the_last_bit():
    time = match_time(streamkf.load("flight"), ["time_ms"], {})
    assert all(time.apply(ms) == float(f"{ms}e-3") for ms in range(3000))
    feet = channels(["alt_ft"]).matches[0][0]
    assert all(feet.apply(ft) == float(f"{ft * 3048}e-4") for ft in range(3000))


def test_missing_is_judged_before_the_unit_and_scale_and_offset_after():
    place = {"column": "alt", "unit": "km", "scale": 2, "offset": 5, "missing": -999}
    config = streamkf.load("flight", {"channels.altitude": place})
    assert converted({"alt": 1}, config=config) == {"altitude": 2005}
    assert converted({"alt": -999}, config=config) == {}


def test_a_unit_of_the_wrong_dimension_is_an_error():
    with pytest.raises(InputError, match=r"'p_hpa' cannot be the channel altitude.*COLUMN:UNIT"):
        channels(["p_hpa"], "altitude=p_hpa")


def test_the_end_of_a_channel_s_own_name_is_no_unit():
    config = {
        "states": {"theta": {"std": 1, "noise": 1}},
        "measurements": {"theta_m": {"unit": "rad", "equals": "theta", "std": 1}},
    }
    assert converted({"theta_m": 2}, config=config) == {"theta_m": 2}


def test_a_stand_in_gives_way_unless_it_was_mapped():
    row = {"pressure": 9e4, "altitude": 1000}
    assert converted(row, config="rocket") == {"pressure": 9e4}
    assert converted(row, "altitude=altitude", config="rocket") == {"altitude": 1000}


def test_an_absent_channel_is_an_error_that_offers_columns():
    with pytest.raises(InputError) as raised:
        channels(["time", "Jz (g)", "Cabin (hPa)", "ZP (ft)", "$ (m)"]).check()
    message = str(raised.value)
    assert 'altitude. Try --map "altitude=ZP (ft)" or --map "altitude=#5"\n' in message
    assert "log.csv has these columns: time, Jz (g), Cabin (hPa)" in message


def test_of_optional_measurements_one_is_needed():
    assert channels(["time", "filtered_altitude"], config="rocket").absent() == ["altitude"]


def test_learned_columns_do_not_depend_on_batching():
    samples = [Sample(0, {"height": 1}), Sample(1, {"altitude": 2, "height": 3})]
    singly = channels(None)
    expected = [Sample(0, {"altitude": 1}), Sample(1, {"altitude": 2})]
    assert [singly.convert(0, [sample])[0] for sample in samples] == expected
    assert channels(None).convert(0, samples) == expected
