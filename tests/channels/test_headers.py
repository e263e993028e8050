import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamkf.channels.headers import plain, split_header


@pytest.mark.parametrize(
    ("header", "name", "unit"),
    [
        ("Altitude (ft)", "Altitude", "ft"),
        (" Pressure[hPa] ", "Pressure", "hPa"),
        ("Altitude (Ft-AGL)", "Altitude", "Ft"),
        ("[Altitude (Baro-Ft-AGL)]", "Altitude", "Ft"),
        ("Altitude (m above sea level)", "Altitude", "m"),
        ("Altitude (in feet)", "Altitude", "feet"),
        ("Altitude (GPS) [m]", "Altitude", "m"),
        ("Altitude (AGL)", "Altitude", ""),
        ("Altitude (cubits)", "Altitude", "cubits"),
        ("Altitude （ft）", "Altitude", "ft"),
        ("Altitude in m", "Altitude", "m"),
        ("Altitude, ft", "Altitude", "ft"),
        ("Accel (g) X", "Accel X", "g"),
        ("Flight_Time_(s)", "Flight_Time", "s"),
        ("Time (hh:mm:ss.s)", "Time", ""),
        ("Time (ms since boot)", "Time", "ms"),
        ("Time@Baro (Atm)", "Time@Baro (Atm)", ""),
        ("TimeUS", "Time", "US"),
        ("millis", "millis", "millis"),
        ("Angle/rad", "Angle", "rad"),
        ("v / m/s", "v", "m/s"),
        ("Pitch°", "Pitch", "°"),
        ("alt_m", "alt", "m"),
        ("alt_ft_agl", "alt_agl", "ft"),
        ("alt_ft_baro", "alt_baro", "ft"),
        ("Altitude_ft_1", "Altitude_1", "ft"),
        ("p_hPa_outside", "p_outside", "hPa"),
        ("left_ft_per_step", "left_ft_per_step", ""),
        ("accel_z_gs", "accel_z", "gs"),
        ("speed_m_s", "speed", "m_s"),
        ("rate_x_deg_per_s", "rate_x", "deg_per_s"),
        ("temp_f", "temp", "F"),
        ("time_min", "time", "min"),
        ("height_in", "height", "in"),
    ],
)
def test_a_header_is_split(header, name, unit):
    assert split_header(header) == (name, unit)


@pytest.mark.parametrize(
    "header", ["altitude", "a_x", "alt_min", "x_in", "vel_N", "z_k", "acc[0]", "acc (x)", "m", "g"]
)
def test_what_only_looks_like_a_unit_is_part_of_the_name(header):
    assert split_header(header) == (header, "")


def test_matching_ignores_case_accents_and_punctuation():
    assert plain("Accélération-Z") == plain("acceleration_z") == "accelerationz"


@given(st.text() | st.text("ams_/([)] -:"))
def test_any_text_is_split_into_parts_of_itself(header):
    name, unit = split_header(header)
    assert set(plain(name + unit)) <= set(plain(header))
