"""Conversion between units, as sensors and logs mean them.

The usual ones are exact fractions in a table, in their many spellings. Pint, which is slow to
import and reads `g` as gram and `mb` as millibarn, is asked only about the rest.
"""

import math
import re
import unicodedata
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any, NamedTuple

from streamkf.errors import InputError


class _Unit(NamedTuple):
    """A value in it is factor * value + offset in `base`, which is spelt for pint."""

    base: str
    factor: Fraction = Fraction(1)
    offset: Fraction = Fraction(0)


_G, _PI = Fraction("9.80665"), Fraction(math.pi)
_SIZES: dict[str, dict[str, Fraction | int | str]] = {
    "s": {
        "s sec secs second seconds seconde secondes sek sekunden seg segundos": 1,
        "ms msec msecs millis millisec millisecond milliseconds": "1e-3",
        "μs us μsec usec usecs micros microsec microsecond microseconds": "1e-6",
        "ns nsec nanos nanosecond nanoseconds": "1e-9",
        "min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "day days": 86_400,
    },
    "m": {
        "m meter meters metre metres mètres metros": 1,
        "km kilometer kilometers kilometre kilometres": 1000,
        "cm centimeter centimeters centimetre centimetres": "1e-2",
        "mm millimeter millimeters millimetre millimetres": "1e-3",
        "μm um micron microns": "1e-6",
        "ft feet foot pieds": "0.3048",
        "kft": "304.8",
        "in inch inches": "0.0254",
        "mi mile miles": "1609.344",
        "nmi NM": 1852,
    },
    "m/s^1": {
        "mps": 1,
        "kt kts kn knot knots": Fraction(1852, 3600),
        "kph kmh kmph": Fraction(1000, 3600),
        "mph": "0.44704",
        "fps": "0.3048",
        "fpm": "0.00508",
    },
    "m/s^2": {
        "mps2 mpss ms2 mss": 1,
        "fps2 fpss": "0.3048",
        "g G gs g's gee gees gn g0 g-force": _G,
        "mg mgs millig milli-g": _G / 1000,
        "μg ug": _G / 1_000_000,
    },
    "Pa": {
        "pa pascal pascals": 1,
        "hpa hectopascal hectopascals mb mbar mbars millibar millibars": 100,
        "kpa kilopascal kilopascals": 1000,
        "bar bars": 100_000,
        "atm": 101_325,
        "psi psia": Fraction("0.45359237") * _G / Fraction("0.0254") ** 2,
        "mmhg": "133.322387415",
        "inhg": "3386.388640341",
    },
    "rad": {
        "rad rads radian radians": 1,
        "mrad": "1e-3",
        "° deg degs degree degrees degré degrés grados": _PI / 180,
        "cdeg centidegrees": _PI / 18_000,
        "mil": _PI / 3200,  # NATO's; pint's is a tenth of it
        "rev revs revolutions turns": 2 * _PI,
    },
    "rad/s^1": {"dps": _PI / 180, "rpm": _PI / 30},
    "1/s^1": {"hz hertz": 1, "khz": 1000},
    "K": {"K kelvin": 1},
    "V": {"V volt volts": 1, "mV millivolts": "1e-3"},
    "A": {"A amp amps": 1, "mA milliamps": "1e-3"},
    "N": {"N newton newtons": 1, "kN": 1000},
    "N*m": {"Nm": 1},
    "kg": {"kg": 1},
    "pixel": {"px pixel pixels": 1},
    "T": {
        "tesla": 1,
        "μT uT microtesla microteslas": "1e-6",
        "nT": "1e-9",
        "gauss": "1e-4",
        "milligauss mgauss": "1e-7",
    },
    "dimensionless": {"% percent pct": "1e-2"},
}
_UNITS = {
    spelling: _Unit(base, Fraction(size))
    for base, sizes in _SIZES.items()
    for spellings, size in sizes.items()
    for spelling in spellings.split()
}
_CELSIUS = _Unit("K", Fraction(1), Fraction("273.15"))
_FAHRENHEIT = _Unit("K", Fraction(5, 9), Fraction("459.67") * 5 / 9)
_UNITS |= dict.fromkeys(("C", "°c", "degc", "degreec", "degreesc", "celsius"), _CELSIUS)
_UNITS |= dict.fromkeys(("F", "°f", "degf", "degreef", "degreesf", "fahrenheit"), _FAHRENHEIT)

# What a spelling means where its usual meaning has the wrong dimension.
_SECOND_MEANINGS = {"ms": "m/s", "rads": "rad/s", "G": "gauss", "mG": "milligauss"}
_FOR_PINT = {"g": "standard_gravity", "mg": "millistandard_gravity", "mb": "mbar", "kt": "knot"}

_PER_TIME = re.compile(
    r"(?P<top>.+?)(?:(?: ?/ ?|[ _]per[ _]|_)(?P<per>[a-z]+?)"
    r"(?P<squared>(?:\^|\*\*|_)?2|/s|/sec|[ _]per[ _]s(?:ec|econd)?|[ _]squared)?"
    r"|[ .*·⋅]?(?P<times>s|min|h)(?:\^|\*\*)?-(?P<power>[12]))",
    re.IGNORECASE,
)
_LOOK_ALIKES = str.maketrans("º˚’", "°°'", "\u200b{}")


def is_usual(unit: str) -> bool:
    """Return whether some text is one of the usual units, in any spelling."""
    return _look_up(_tidy(unit)) is not None


def is_duration(unit: str) -> bool:
    known = _look_up(_tidy(unit))
    return known is not None and known.base == "s"


def full_turn(unit: str) -> float:
    """Return a full turn in a unit, or 0 if it is not known as a unit of angle."""
    try:
        turn = conversion("rev", unit)[0] if _tidy(unit) else 0.0
    except InputError:
        return 0.0
    return float(round(turn)) if math.isclose(turn, round(turn), rel_tol=1e-13) else turn


def conversion(given: str, wanted: str) -> tuple[float, float]:
    """Return (factor, offset), so that a value in `wanted` is factor * value + offset.

    Where either unit is not stated, values are taken as they are.
    """
    factor, offset = exact_conversion(given, wanted)
    return float(factor), float(offset)


@lru_cache(maxsize=1024)
def exact_conversion(given: str, wanted: str) -> tuple[Fraction, Fraction]:
    """Return the same as `conversion`, with no rounding."""
    given, wanted = _tidy(given), _tidy(wanted)
    if not given or not wanted or given == wanted:
        return Fraction(1), Fraction(0)
    if "nm" in (given, wanted):
        raise InputError("'nm' may be nautical miles or nanometres: write nmi or nanometer.")
    target = _look_up(wanted) or _ask_pint(wanted)
    for spelling in filter(None, (given, _SECOND_MEANINGS.get(given))):
        source = _look_up(spelling) or _ask_pint(spelling)
        if (bridge := _bridge(source.base, target.base)) is not None:
            return (
                source.factor * bridge / target.factor,
                (source.offset * bridge - target.offset) / target.factor,
            )
    gravity = " Here g is standard gravity; a mass is in gram." if "g" in (given, wanted) else ""
    raise InputError(f"'{given}' and '{wanted}' measure different things.{gravity}")


def _tidy(unit: str) -> str:
    # NFKC makes ² into 2 and ℃ into °C, but also º into o, and ⁻ into a sign that is not -.
    unit = unicodedata.normalize("NFKC", unit.translate(_LOOK_ALIKES)).replace("−", "-")
    return " ".join(unit.split())


def _look_up(unit: str) -> _Unit | None:
    if len(unit) > 40:
        return None
    # The case of one letter matters: H is no hour. M and S are common enough in capitals.
    folded = unit.lower().removesuffix(".") if len(unit) > 1 or unit in "MS" else unit
    folded = re.sub(r"^(?:°|deg\w*?)[ _]?(celsius|fahrenheit)$", r"\1", folded)
    folded = re.sub(r"[ _.]+(?=[cf]$|hg$)", "", folded)  # `deg C`, `in Hg`
    if known := _UNITS.get(unit) or _UNITS.get(folded):
        return known
    if not (rate := _PER_TIME.fullmatch(unit)):
        return None
    top = _Unit("1") if rate["top"] == "1" else _look_up(rate["top"])
    time = _UNITS.get((rate["per"] or rate["times"]).lower())
    if top is None or time is None or time.base != "s":
        return None
    power = 2 if rate["squared"] else int(rate["power"] or 1)
    quantity, _, already = top.base.partition("/s^")
    return _Unit(f"{quantity}/s^{power + int(already or 0)}", top.factor / time.factor**power)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _ask_pint(unit: str) -> _Unit:
    spelt = re.sub(r"[^\W\d]+", lambda word: _FOR_PINT.get(word[0], word[0]), unit)
    spelt = re.sub(r"(?<=[a-zA-Z])(-?\d)\b", r"^\1", spelt.replace("**", "^"))
    # Pint works out whatever arithmetic it is given, such as 9^9^9.
    is_small = len(spelt) <= 80 and not re.search(r"\d\d|\d[eE]|\d[ )]*\^", spelt)
    try:
        if is_small and _registry().Quantity(0.0, spelt).to_root_units().magnitude == 0:
            return _Unit(spelt)
    except Exception:  # pint's parser raises many kinds
        pass
    raise InputError(f"'{unit}' is not a unit that streamkf knows.")


def _bridge(source: str, target: str) -> Fraction | None:
    """Return the factor from one base to another, or None if their dimensions differ."""
    if source == target:
        return Fraction(1)
    if source in _SIZES and target in _SIZES:
        return None
    # Root units keep the radian, so that hertz never pass for radians a second.
    ours, theirs = (_registry().Quantity(1.0, base).to_root_units() for base in (source, target))
    if ours.units != theirs.units or not 0 < ours.magnitude / theirs.magnitude < math.inf:
        return None
    return Fraction(f"{ours.magnitude / theirs.magnitude:.15g}")
