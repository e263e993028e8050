"""A prior of variance 3 and a reading of variance 1: the estimate goes 3/4 of the short way."""

import math

import pytest

import streamkf

pytestmark = pytest.mark.usefixtures("interpreted")


def updated(prior, reading, state, sensor):
    config = {
        "states": {"h": {"initial": prior, "std": 3**0.5, **state}, "bias": {"std": 0}},
        "measurements": {"z": {"equals": "h", "std": 1, **sensor}},
    }
    return streamkf.Estimator(config).step(0, {"z": reading}).state["h"]


def angle(unit=""):
    return {"angle": True, "unit": unit}


@pytest.mark.parametrize(
    ("state", "sensor", "turn"),
    [
        (angle(), angle(), math.tau),
        (angle("Degrees"), angle("°"), 360),
        (angle("mrad"), angle("mrad"), 1000 * math.tau),
        (angle("grad"), angle("gon"), 400),
        (angle("rev"), angle("rev"), 1),
        (angle("mil"), angle("mil"), 6400),
        (angle("arcmin"), angle("arcmin"), 21_600),
        (angle("deg"), angle(), 360),
        (angle("deg"), angle("deg true"), 360),
        (angle("deg"), angle() | {"equals": "h + bias"}, 360),
        (angle(), angle("deg"), 360),
        (angle(), {"unit": "deg"}, 360),
        (angle(), {}, math.tau),
        (angle("deg"), {}, 360),
        (angle("deg"), {"unit": "deg", "equals": "h + bias"}, 360),
    ],
)
def test_the_short_way_round_in_any_unit(caplog, state, sensor, turn):
    assert updated(0.25 * turn, 0.29 * turn, state, sensor) == pytest.approx(0.28 * turn)
    assert updated(0.48 * turn, -0.48 * turn, state, sensor) == pytest.approx(-0.49 * turn)
    assert not caplog.text


def test_a_sensor_that_turns_the_other_way():
    assert updated(179, 179, angle("deg"), {"equals": "-h"}) == pytest.approx(-179.5)


def test_a_state_that_counts_turns_lends_its_unit_and_stays_unwrapped():
    assert updated(719, 3, {"unit": "deg"}, angle()) == pytest.approx(722)


def test_a_conversion_in_the_equation_leaves_the_reading_in_radians(caplog):
    sensor = angle() | {"equals": "h * pi / 180", "std": "pi / 180"}
    assert updated(179, math.radians(-179), angle("deg"), sensor) == pytest.approx(-179.5)
    assert not caplog.text


@pytest.mark.parametrize(("unit", "warns"), [("m", False), ("", True)])
def test_a_sum_that_may_be_no_angle_is_not_wrapped(caplog, unit, warns):
    sensor = {"unit": unit, "equals": "h + bias"}
    assert updated(-2, 2, angle("rad"), sensor) == pytest.approx(1)
    assert ("measurements.z jumps where states.h wraps" in caplog.text) == warns


@pytest.mark.parametrize("is_angle", [True, False])
def test_two_units_for_one_angle_are_warned_of(caplog, is_angle):
    updated(0, 0, {"unit": "deg", "angle": is_angle}, {"unit": "rad", "angle": is_angle})
    assert "reads states.h one to one, but a turn is 6.28319 in its unit and 360" in caplog.text


def test_a_unit_of_something_else_is_refused():
    with pytest.raises(streamkf.ConfigError, match=r"states\.h\.unit: expected a unit of angle"):
        updated(0, 0, angle("m"), {})


def test_an_unknown_unit_is_taken_for_radians(caplog):
    assert updated(3, -3, angle("rad, true"), angle()) == pytest.approx(-3 - (math.tau - 6) / 4)
    assert "taken for radians" in caplog.text
