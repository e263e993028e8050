"""The `--map` options to offer for a channel that was not found."""

import re
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher

from streamkf.channels.headers import plain, split_header, unit_of, words
from streamkf.errors import InputError
from streamkf.model.units import conversion, is_usual

_OTHER_QUANTITIES = {"latitude", "longitude", "attitude", "amplitude", "accuracy", "weight"}


def map_option(channel: str, column: str, columns: Sequence[str], unit: str = "") -> str:
    """Return an option that can be pasted into any shell. An awkward name gives way to `#3`."""
    if not re.fullmatch(r"\w[\w .,()\[\]/°^@-]*", column) and column in columns:
        column = f"#{columns.index(column) + 1}"
    text = f"{channel}={column}" + (f":{unit}" if unit else "")
    return f"--map {text}" if re.fullmatch(r"[\w=:./-]+", text) else f'--map "{text}"'


def likely_columns(
    names: Sequence[str], unit: str, columns: Sequence[str], units: Mapping[str, str]
) -> list[str]:
    """Return the columns whose headers suit a channel known by these names, the likeliest first."""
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
    """Return the share of a name's words that a column has: whole, cut short or misspelt."""
    sought, found = words(name), words(split_header(column).name)
    if len(whole := plain(name)) > 3 and whole in "".join(found):
        return 1.0
    return sum(any(_is_akin(word, other) for other in found) for word in sought) / (
        len(sought) or 1
    )


def _is_akin(word: str, other: str) -> bool:
    if min(len(word), len(other)) < 3 or other in _OTHER_QUANTITIES:
        return word == other
    is_cut = word.startswith(other) or other.startswith(word)
    return is_cut or SequenceMatcher(None, word, other).ratio() >= 0.8
