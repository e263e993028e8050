"""Infer the sources' channels, and say what was inferred and why."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

from streamkf.channels.headers import unit_of
from streamkf.channels.inference.choice import Option, Question, ask, try_out
from streamkf.channels.inference.circle import circle, on_circles
from streamkf.channels.inference.excerpt import Excerpt
from streamkf.channels.inference.hypotheses import Hypothesis, candidates
from streamkf.channels.inference.physics import Figures
from streamkf.channels.inference.vectors import axis_of, line_up, read_vectors, vectors_in
from streamkf.channels.mapping import Channels
from streamkf.channels.matching import find_column
from streamkf.channels.suggestions import map_option
from streamkf.errors import InputError
from streamkf.findings import Finding
from streamkf.model.schema import Config, Infer
from streamkf.model.units import conversion
from streamkf.source import Source

_CLEAR = 2.5  # the lead, in cost, that settles a question: odds of 12 to 1
_DAMNING = 7.0  # and the lead over a statement that makes it wrong, not just doubtful
_ODD = 6.0  # the cost at which even the best reading does not look like the channel

Inferred = dict[str, Any]
"""Of one source: `channels`, with the keys that were inferred for each, and `findings`."""


def infer(config: Config, sources: Sequence[Source], excerpt: Excerpt) -> list[Inferred]:
    """Return what the excerpt shows each source's columns to be."""
    columns = [s.columns or excerpt.columns(i) for i, s in enumerate(sources)]
    questions = ask(config, sources, excerpt)
    if questions:
        guess = _places(config, sources, columns, questions)
        try_out(config, questions, Channels(config, sources, columns, guess).matches, excerpt)
    results = _places(config, sources, columns, questions)
    for question in questions:
        index = question.chosen.reading.source
        results[index]["findings"] += map(list, _findings(question, sources[index], columns[index]))
    for index, match in on_circles(config, Channels(config, sources, columns, results).matches):
        if found := circle(config, index, match, excerpt):
            results[index]["channels"][match.channel] = found[0]
            results[index]["findings"].append(list(found[1]))
    for vector in read_vectors(list(vectors_in(config, sources, columns)), excerpt):
        if vector.infer.like:
            line_up(vector, _axis(config, sources, columns, results, vector.infer.like))
        results[vector.source]["channels"].update(zip(vector.parts, vector.keys, strict=True))
        results[vector.source]["findings"] += map(list, vector.findings)
    return results


def fits_as_it_is(config: Config, sources: Sequence[Source], excerpt: Excerpt) -> bool:
    """Return whether physics alone would change nothing."""
    columns = [s.columns or excerpt.columns(i) for i, s in enumerate(sources)]
    if any(on_circles(config, Channels(config, sources, columns, [{}] * len(sources)).matches)):
        return False
    for vector in vectors_in(config, sources, columns):
        like = vector.infer.like
        if not vector.given or (
            like and _axis(config, sources, columns, [{}] * len(sources), like) != 2
        ):
            return False
    return all(question.chosen is question.plain for question in ask(config, sources, excerpt))


def _axis(
    config: Config,
    sources: Sequence[Source],
    columns: Sequence[Sequence[str]],
    inferred: Sequence[Inferred],
    channel: str,
) -> int | None:
    """Return the axis that a channel's column names, unless a second frame has that axis too."""
    place = config.channel(channel)
    for index, matches in enumerate(Channels(config, sources, columns, inferred).matches):
        for column in (match.column for match in matches if match.channel == channel):
            others = set(candidates(channel, place, place.infer or Infer(), columns[index])) - {
                column
            }
            return None if axis_of(column) in map(axis_of, others) else axis_of(column)
    return None


def _places(
    config: Config,
    sources: Sequence[Source],
    columns: Sequence[Sequence[str]],
    questions: Sequence[Question],
) -> list[Inferred]:
    results: list[Inferred] = [{"channels": {}, "findings": []} for _ in sources]
    for question in questions:
        reading = question.chosen.reading
        source, places = sources[reading.source], results[reading.source]["channels"]
        keys: dict[str, Any] = {"column": [reading.column] if reading.column else []}
        keys |= {key: getattr(reading, key) for key in reading.departs if key != "column"}
        if (
            reading.column
            and not unit_of(reading.column, source.units)
            and reading.unit != config.signals[question.channel].unit
        ):
            keys["unit"] = reading.unit
        places[question.channel] = keys
        # Another axis of the same sensor has the same unit, and is never the same column.
        for name, place in source.config.channels.items():
            if (
                reading.column
                and place.infer
                and place.infer.like == question.channel
                and not place.infer.is_of_vector
            ):
                column = find_column(place.column or [name], columns[reading.source])
                if column == reading.column:
                    places[name] = {"column": []}
                elif column and not unit_of(column, source.units):
                    places[name] = {"unit": reading.unit}
    return results


def _findings(question: Question, source: Source, columns: Sequence[str]) -> Iterator[Finding]:
    name, chosen, plain = question.channel, question.chosen, question.plain
    ours, rival = chosen.reading, next(question.rivals(), None)
    lead = rival.cost - chosen.cost if rival else _CLEAR

    def option(reading: Hypothesis) -> str:
        return _option(name, reading, ours, columns)

    def finding(kind: str, text: str, verdict: Any = "good") -> Finding:
        return Finding(kind, name, f"{name} {text}.", verdict)

    taken = f"is taken as {_describe(ours)}" if ours.column else "is left out"
    if rival and rival.reading.contradicts and lead < 0:
        text = f"{taken}, as stated, but it looks like {_describe(rival.reading)}: "
        text += f"{' and '.join(_reasons(rival, chosen))}. If so, say {option(rival.reading)}"
        yield finding("contradicted", text, "wrong" if -lead > _DAMNING else "doubtful")
    elif rival and lead < _CLEAR and not rival.reading.contradicts and ours.column:
        text = f"{taken}, but the data cannot tell that from {_describe(rival.reading)}. "
        text += f"Say which with {_option(name, ours, rival.reading, columns)}, "
        yield finding("unclear", f"{text}or {option(rival.reading)}", "doubtful")
    elif odd := _oddity(chosen):
        text = f"{taken}, but {odd}, which is not like it. Check its column and unit: "
        yield finding("implausible", text + f"--map {name}=COLUMN:UNIT", "doubtful")
    elif not ours.column:
        text = f"{taken}, since the data does not show how to read it. If you know, say so, as in "
        yield finding("unused", text + option(question.likeliest.reading))
    elif ours.departs or not (
        source.config.channel(name).unit or unit_of(ours.column, source.units)
    ):
        others = [other for other in (plain, rival) if other and other is not chosen]
        reasons = dict.fromkeys(words for other in others for words in _reasons(chosen, other))
        because = f", because {' and '.join(reasons)}" if reasons else ""
        yield finding("inferred", f"{taken}{because}")


def _describe(reading: Hypothesis) -> str:
    words = f"'{reading.column}'" + (f" in {reading.unit}" if reading.unit else "")
    words += " with its sign flipped" if reading.scale < 0 else ""
    return words + (f" plus {reading.offset:g}" if reading.offset else "")


def _reasons(winner: Option, loser: Option) -> list[str]:
    """Return the winner's words on the tests that the loser does worse in."""
    gaps = {
        key: loser.evidence[key].cost - evidence.cost
        for key, evidence in winner.evidence.items()
        if key in loser.evidence
    }
    physical = [key for key, gap in gaps.items() if gap > _CLEAR and key not in ("model", "range")]
    keys = physical or sorted(gaps, key=gaps.__getitem__)[-1:]
    return [winner.evidence[key].words for key in keys]


def _oddity(chosen: Option) -> str:
    """A start in motion, or a top with no free fall, is no fault where the model agrees."""
    excused = {"model", "fall", "swing", "peak"} | (
        {"start"} if "model" in chosen.evidence else set()
    )
    odd = [e.words for key, e in chosen.evidence.items() if key not in excused and e.cost > _ODD]
    return " and ".join(odd)


def _option(name: str, reading: Hypothesis, instead_of: Hypothesis, columns: Sequence[str]) -> str:
    """Return the options that state a reading."""
    option = map_option(name, str(reading.column), columns, reading.unit)
    for key in ("scale", "offset"):
        if (value := getattr(reading, key)) != getattr(instead_of, key):
            option += f" --set channels.{name}.{key}={value:g}"
    return option


def could_be(
    config: Config, sources: Sequence[Source], excerpt: Excerpt, name: str, index: int, column: str
) -> bool:
    """Return whether a column's values would do for a channel, in any of its readings."""
    if not excerpt.rows:
        return True
    signal, ways = config.signals[name], config.channel(name).infer or Infer()
    if not len((series := excerpt.series(index, column)).values):
        return False
    figures, given = Figures(series, ways), unit_of(column, sources[index].units)
    for unit, sign in product([given] if given else ways.unit or [""], [1, *ways.scale]):
        with suppress(InputError):
            factor, shift = conversion(unit, signal.unit)
            reading = Hypothesis(index, column, unit, factor=sign * factor, shift=sign * shift)
            evidence = figures.evidence(reading, signal.unit, signal.range)
            if all(
                cost <= _ODD for key, (cost, _) in evidence.items() if key not in ("fall", "peak")
            ):
                return True
    return False
