"""What happened in a run: its tables of spells, its events, and the time in each regime."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamkf.analysis.report.collector import Run
from streamkf.analysis.report.document import Section, table
from streamkf.charts.events import Event
from streamkf.model.schema import Config
from streamkf.trust.spells import MOST_KEPT
from streamkf.words import plus_minus, rounded, spell_tables

_MOST_EVENTS = 200  # rows
_SPELL_CELLS = 40_000  # shared among the tables of spells


def story(run: Run, config: Config) -> Section:
    """Return the section, which is empty for a config with no regimes and no events."""
    cards = _spells(run, config)
    if config.events:
        cards.append(_events(run))
    if run.spells:
        cards.append(_regimes(run, config))
    return Section("What happened", "", cards)


def _spells(run: Run, config: Config) -> list[str]:
    tables, cards = list(spell_tables(config, run.spells)), []
    for title, header, rows in tables:
        shown = rows[: _SPELL_CELLS // len(tables) // len(header)]
        notes = [_count(len(rows), "spell") + _scope(run) + "."]
        if len(shown) < len(rows):
            notes.append(f"These are the first {len(shown):,}; `filter --summary` writes the rest.")
        if rows and not run.axis.is_the_clock:
            notes.append("Starts are on the source's own clock, unlike the charts.")
        cards.append(table(title, header if rows else (), shown, " ".join(notes), copyable=True))
    return cards


def _events(run: Run) -> str:
    curves, status = run.curves, run.status
    names = [name for name in status.headlined if name in curves.value]

    def line(event: Event) -> list[str]:
        after = min(int(np.searchsorted(curves.time, event.time)), len(curves.time) - 1)
        row = min(after, max(after - 1, 0), key=lambda k: abs(curves.time[k] - event.time))
        pairs = ((curves.value[name][row], curves.std[name][row]) for name in names)
        figures = (plus_minus(x if np.isfinite(x) else None, std) for x, std in pairs)
        return [event.name, f"{event.time:z.2f}", f"{event.delay:.2f}", *figures]

    shown = _first_of_each(run.events)
    notes = [f"{_count(len(run.events), 'event')}."]
    if len(shown) < len(run.events):
        notes.append(f"These {len(shown)} are the first of each name.")
    if shown and names:
        notes.append("The figures are the estimates at the time that each happened.")
    if shown and not run.axis.is_the_clock:
        notes.append(f"Times are as on the charts: {run.axis.title}.")
    heads = ["", "at (s)", "known after (s)"]
    heads += [f"{name} ({unit})" if (unit := status.units.get(name)) else name for name in names]
    return table("Events", heads if shown else (), map(line, shown), " ".join(notes), copyable=True)


def _first_of_each(events: Sequence[Event]) -> list[Event]:
    """Return as many as the table holds, in order. A frequent name crowds out no rare one."""
    seen: Counter[str] = Counter()
    ranked = []
    for event in sorted(events):
        ranked.append((seen[event.name], event))
        seen[event.name] += 1
    return sorted(event for _, event in sorted(ranked)[:_MOST_EVENTS])


def _regimes(run: Run, config: Config) -> str:
    durations: dict[str, list[float]] = {name: [] for name in config.regimes}
    for spell in run.spells:
        durations[spell["regime"]].append(spell["end"] - spell["start"])
    total = sum(map(sum, durations.values())) or 1
    rows = (
        [name, f"{len(own):,}", rounded(sum(own), "s"), f"{sum(own) / total:.1%}"]
        for name, own in durations.items()
    )
    return table(f"Time spent in each regime{_scope(run)}", ("", "spells", "time", "share"), rows)


def _scope(run: Run) -> str:
    return f", among the run's last {len(run.spells):,} spells" * (len(run.spells) > MOST_KEPT)


def _count(n: int, thing: str) -> str:
    return f"{n:,} {thing}{'s' * (n != 1)}"
