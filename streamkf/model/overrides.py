"""`--set` and `--map`, as changes to a config's tables before they are checked."""

import copy
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from streamkf.errors import ConfigError, listing, suggestion

# The key that a table stands for when it is written as one value.
_SHORT_FORMS = {
    "channels": "column",
    "events": "when",
    "outputs": "equals",
    "sources": "uri",
    "summary": "last",
}


def parse_setting(text: str) -> tuple[str, Any]:
    """Split `KEY=VALUE`. The value is read as TOML where it is valid TOML, else as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise ConfigError(f"--set {text}: expected KEY=VALUE, such as filter.steady=false.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value


def apply_settings(tables: dict[str, Any], settings: Mapping[str, Any]) -> None:
    """Set dotted keys, making the tables on the way. A number in a key indexes a list."""
    for key, value in settings.items():
        *path, last = key.split(".")
        if path == ["parameters"]:
            _check_parameter_is_used(last, tables, settings)
        try:
            table = tables
            for depth, part in enumerate(path):
                table = _descend(table, part, _SHORT_FORMS.get(path[0]) if depth == 1 else None)
            table[int(last) if isinstance(table, list) else last] = copy.deepcopy(value)
        except (TypeError, ValueError, IndexError, AttributeError):
            raise ConfigError(f"--set {key}: {'.'.join(path)} has no entry '{last}'.") from None
    _stop_learning(tables, settings)


def _stop_learning(tables: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    """A noise level that is set is meant, and must not be learned away."""
    sensors = tables.get("measurements")
    for name, sensor in sensors.items() if isinstance(sensors, dict) else ():
        if isinstance(sensor, dict) and sensor.get("learn"):
            words = re.findall(r"\w+", str(sensor.get("std")))
            terms = tables["terms"] if isinstance(tables.get("terms"), dict) else {}
            for term in reversed(list(terms)):  # each is made of those above it
                words += re.findall(r"\w+", str(terms[term])) if term in words else []
            behind = (f"parameters.{word}" for word in words)
            is_set = not settings.keys().isdisjoint([f"measurements.{name}.std", *behind])
            if is_set and f"measurements.{name}.learn" not in settings:
                sensor["learn"] = False


def _descend(table: Any, part: str, short_form: str | None) -> Any:
    place: Any = int(part) if isinstance(table, list) else part
    inner = table[place] if isinstance(table, list) else table.setdefault(place, {})
    if short_form and not isinstance(inner, dict):
        inner = table[place] = {short_form: inner}
    return inner


def _check_parameter_is_used(
    name: str, tables: Mapping[str, Any], settings: Mapping[str, Any]
) -> None:
    """Refuse a misspelt parameter, which would otherwise change nothing in silence."""
    known = tables.get("parameters", {})
    words = re.findall(r"\w+", f"{tables} {list(settings.values())}")
    if isinstance(known, dict) and name not in known and name not in words:
        raise ConfigError(
            f"--set parameters.{name}: no equation uses this; "
            f"the parameters are {listing(known)}.{suggestion(name, known)}"
        )


def parse_mapping(text: str, scales: Mapping[str, float]) -> dict[str, Any]:
    """Turn `CHANNEL=[-]COLUMN[:UNIT]` into settings. `scales` has each channel's present scale."""
    channel, equals, place = (part.strip() for part in text.partition("="))
    if not equals:
        raise ConfigError(f"--map {text}: expected CHANNEL=COLUMN, such as altitude=Alt:ft.")
    if channel not in scales:
        raise ConfigError(
            f"--map {text}: there is no channel '{channel}'; "
            f"expected one of {listing(scales)}.{suggestion(channel, scales)}"
        )
    keys: dict[str, Any] = {}
    if place.startswith("-"):
        place, keys["scale"] = place[1:], -scales[channel]
    # A colon inside brackets is part of the name, as in "Time (hh:mm:ss)".
    if with_unit := re.fullmatch(r"(.+):([^:\])]*|[^:]*[(\[][^:]*)", place):
        place, keys["unit"] = with_unit[1].strip(), with_unit[2].strip()
    keys |= {"column": [place] if place else [], "required": bool(place)}
    return {f"channels.{channel}.{key}": value for key, value in keys.items()}
