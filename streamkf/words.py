"""Numbers and counts in words, the same in the terminal, on the page and in a report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamkf.model.schema import Config

DROPPED = {
    "before_start": "before the filter could start",
    "late": "older than filter.late allows",
    "wild_time": "with a wild time",
    "no_time": "with no time",
}


def plus_minus(value: float | None, std: float | None, unit: str = "") -> str:
    """Show a value to the two digits of its standard deviation."""
    if value is None:
        return "undefined"
    if (
        not std
        or not (min(1e-5, abs(value) / 1e11) if abs(value) > 1e-3 else 1e-5) < std < 1e7
        or abs(value) > 1e12
    ):
        spread = f" ± {std:.2g}" if std else ""
        return f"{value:.6g}{spread} {unit}".rstrip()
    places = max(0, 1 - math.floor(math.log10(std)))
    return f"{value:z.{places}f} ± {std:.{places}f} {unit}".rstrip()


def rounded(value: float, unit: str = "") -> str:
    """Show a figure to three digits, with no exponent unless it is extreme."""
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.3g} {unit}".rstrip()
    places = 2 - math.floor(math.log10(abs(value)))
    return f"{round(value, places):,.{max(places, 0)}f} {unit}".rstrip()


def headlines(status: Mapping[str, Any]) -> list[str]:
    """Return the figures that the config's `summary` asks for."""
    return [
        f"{title}: {plus_minus(f['value'], f['std'], status['units'].get(f['name'], ''))} "
        f"at {f['time']:z.2f} s"
        for title, f in status.get("headlines", {}).items()
    ]


def spell_tables(
    config: "Config", spells: Sequence[Mapping[str, Any]]
) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    """Yield the title, header and rows of each table of spells that `summary` asks for."""
    for title, wanted in config.summary.items():
        if not wanted.spells:
            continue
        own = [spell for spell in spells if spell["regime"] == wanted.spells]
        heard = [n for n in wanted.channels or config.signals if any(n in s["mean"] for s in own)]
        columns = [(kind, name) for name in heard for kind in ("mean", "rms")]
        units = {name: f" ({unit})" for name in heard if (unit := config.signals[name].unit)}
        # A column has three digits of its channel's largest RMS.
        sizes = {name: max(s["rms"].get(name, 0) for s in own) or 1 for name in heard}
        places = {n: min(max(2 - math.floor(math.log10(x)), 0), 12) for n, x in sizes.items()}
        header = ["stream" if config.key else "", "start (s)", "duration (s)"]
        header += [f"{kind} {name}{units.get(name, '')}" for kind, name in columns]
        rows = [
            [
                spell["stream"] if config.key else str(number),
                f"{spell['start']:z.2f}",
                f"{spell['end'] - spell['start']:.2f}",
                *(f"{spell[k][n]:z.{places[n]}f}" if n in spell[k] else "" for k, n in columns),
            ]
            for number, spell in enumerate(own, 1)
        ]
        yield title, header, rows
