"""The ways in which a channel may be read from a source."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import product
from typing import Any, NamedTuple

from streamkf.channels.headers import plain, split_header, unit_of
from streamkf.channels.matching import find_column
from streamkf.errors import InputError
from streamkf.model.schema import Channel, Infer
from streamkf.model.units import conversion
from streamkf.source import Source

# What it costs to depart from the first choice. A second unit is nearly as likely as the first,
# but few sensors have had gravity taken out, and it is safer to do without one than to guess so.
_COSTS = {"column": 2.0, "unit": 0.5, "scale": 1.0, "offset": 4.0}
_UNUSED = 3.9
_MOST_COLUMNS = 12


class Hypothesis(NamedTuple):
    """The channel is `factor * value + shift`. With no column, it is left out."""

    source: int
    column: str | None
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0
    factor: float = 1.0
    shift: float = 0.0
    departs: tuple[str, ...] = ()
    """The keys in which it is not the first choice."""
    contradicts: tuple[str, ...] = ()
    """Those of them that the user or the header has stated."""

    @property
    def prior(self) -> float:
        return sum(map(_COSTS.__getitem__, self.departs)) if self.column else _UNUSED


def stated(place: Channel) -> set[str]:
    """Return the keys that the config gives. A list of several names is only where to look."""
    is_chosen = place.required or (place.column is not None and len(place.column) < 2)
    keys = place.model_fields_set & {"scale", "offset"}
    return keys | {key for key, given in (("column", is_chosen), ("unit", place.unit)) if given}


def with_inferred(place: Channel, inferred: dict[str, Any] | None) -> Channel:
    """Return a channel's place with what was inferred of it. What is stated wins."""
    if not (place.infer and inferred):
        return place
    return place.model_copy(update={k: v for k, v in inferred.items() if k not in stated(place)})


def candidates(name: str, place: Channel, infer: Infer, columns: Sequence[str]) -> list[str]:
    """Return the columns that may be a channel: the one of its name, then those of its patterns."""
    named = find_column([name] if place.column is None else place.column, columns)
    alike = (
        column
        for column in columns
        if any(fnmatchcase(plain(split_header(column).name), glob) for glob in infer.column)
    )
    return list(dict.fromkeys(filter(None, [named, *alike])))[:_MOST_COLUMNS]


def hypotheses(
    name: str, wanted: str, infer: Infer, index: int, source: Source, columns: Sequence[str]
) -> Iterator[Hypothesis]:
    """Yield every reading of a channel in one source, even those against what is stated."""
    place = source.config.channel(name)
    named = find_column([name] if place.column is None else place.column, columns)
    for column in candidates(name, place, infer, columns):
        is_named = column == named
        given = (place.unit if is_named else "") or unit_of(column, source.units)
        choices: dict[str, list[Any]] = {
            "unit": [given or wanted if given or not infer.unit else infer.unit[0], *infer.unit],
            "scale": [place.scale, *(place.scale * sign for sign in infer.scale)],
            "offset": [place.offset, *infer.offset],
        }
        fixed = (stated(place) | ({"unit"} if given else set())) - (
            {"column"} if is_named else set()
        )
        seen = set()
        for picks in product(*(enumerate(dict.fromkeys(c)) for c in choices.values())):
            unit, scale, offset = (value for _, value in picks)
            departs = [key for key, (rank, _) in zip(choices, picks, strict=True) if rank]
            departs = departs if is_named else ["column", *departs]
            with suppress(InputError):
                conversion(given, wanted)  # a column of another quantity is none of ours
                factor, shift = conversion(unit, wanted)
                line = factor * scale, shift * scale + offset
                if line not in seen:
                    seen.add(line)
                    against = tuple(key for key in departs if key in fixed)
                    yield Hypothesis(
                        index, column, unit, scale, offset, *line, (*departs,), against
                    )
