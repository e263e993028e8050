"""The `--map` options to offer for a channel that was not found."""

import re
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher

from streamkf.channels.headers import plain, split_header, unit_of
from streamkf.errors import InputError
from streamkf.model.units import conversion, is_usual


def map_option(channel: str, column: str, columns: Sequence[str], unit: str = "") -> str:
    """Return an option that can be pasted into any shell. An awkward name gives way to `#3`."""
    if not re.fullmatch(r"\w[\w .,()\[\]/°^@-]*", column) and column in columns:
        column = f"#{columns.index(column) + 1}"
    text = f"{channel}={column}" + (f":{unit}" if unit else "")
    return f"--map {text}" if re.fullmatch(r"[\w=:./-]+", text) else f'--map "{text}"'


def likely_columns(
    names: Sequence[str], unit: str, columns: Sequence[str], units: Mapping[str, str]
) -> list[str]:
    """Return the columns that may hold a channel known by these names, the likeliest first."""
    merits = {}
    for column in columns:
        fit = _unit_fit(unit_of(column, units), unit)
        if fit is not None and (merit := fit + max(_likeness(n, column) for n in names)) >= 0.6:
            merits[column] = merit
    return sorted(merits, key=merits.__getitem__, reverse=True)


def _unit_fit(given: str, wanted: str) -> float | None:
    """Return what a column's unit adds to its merit, or None if the unit rules it out."""
    if not (is_usual(given) and is_usual(wanted)):
        return 0.0
    try:
        conversion(given, wanted)
    except InputError:
        return None
    return 0.6


def _likeness(name: str, column: str) -> float:
    sought, found = plain(name), plain(split_header(column).name)[:100]
    if min(len(sought), len(found)) > 2 and (sought in found or found in sought):
        return 1.0
    words = set(re.split(r"[\W_]+", column.casefold()))
    shared = [word in words for word in re.split(r"[\W_]+", name.casefold())]
    likeness = SequenceMatcher(None, sought, found).ratio() if len(sought) > 3 else 0.0
    return likeness + 0.5 * sum(shared) / len(shared)
