"""A run in words: the status line while it goes, and the summary when it ends."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from streamkf.cli.results import table
from streamkf.estimate import Estimate
from streamkf.findings import MEANINGS
from streamkf.words import DROPPED, headlines, plus_minus, rounded, spell_tables

if TYPE_CHECKING:
    from streamkf.service.pipeline import Pipeline

_MOST_ROWS = 100
_SAID = ("inferred", "unused", "restart", "gap")  # in the first lines, or in the counts


def describe(estimate: Estimate, status: Mapping[str, Any]) -> str:
    """Show an estimate's outputs and states on one line. Outputs lead, as a terminal may cut it."""
    values, std = {**estimate.outputs, **estimate.state}, {**estimate.std, **estimate.output_std}
    units, shown = (
        status.get("units", {}),
        [n for n in values if n not in status.get("internal", ())],
    )
    figures = [f"{n} {plus_minus(values[n], std[n], units.get(n, ''))}" for n in shown]
    return "   ".join([*figures, *filter(None, [estimate.regime])])


def status_line(status: Mapping[str, Any], latest: Estimate | None) -> str:
    doing = "seeking" * status.get("replay", {}).get("seeking", 0) or "paused" * status["paused"]
    parts = [status["stream"], doing or status["phase"]]
    if latest is not None:
        parts += [f"{latest.timestamp:.1f} s", f"{status['rate']:,.0f} Hz", latest.mode]
    if status["verdict"] != "good" and status["findings"][0]["kind"] != "too_few":
        parts.append(status["verdict"])
    parts += [source["note"] for source in status["sources"] if source["note"]]
    return " · ".join(parts) + ("" if latest is None else "\n" + describe(latest, status))


def summary(pipeline: "Pipeline", status: Mapping[str, Any], seconds: float) -> list[str]:
    """Return the lines that account for every sample of a pipeline, given its outcome."""
    if "keys" in status:
        lines = totals(f"{status['stream']} ({status['ended_keys']:,} keys)", [status], seconds)
    else:
        lines = _account(status, pipeline.streams.latest, seconds)
    sources = pipeline.feed.sources
    lines += [f"  {s.uri.rstrip(':')}: {line}" for s in sources for line in s.report()]
    lines.append(f"  verdict: {status['verdict']} ({MEANINGS[status['verdict']]})")
    told = (f for f in status["findings"] if f["verdict"] != "good" or f["kind"] not in _SAID)
    story = _events(status["events"])
    for title, header, rows in spell_tables(pipeline.feed.config, status["spells"]):
        story += [f"{title}: {len(rows):,}", *[table([header, *rows[-_MOST_ROWS:]])] * bool(rows)]
    scope = []
    if (replay := status.get("replay")) and replay["position"]:
        span = f"{replay['since']:.2f} to {replay['position']:.2f} s after the first sample"
        scope.append(f"The figures and the verdict are of {span}.")
    return [
        *scope,
        *headlines(status),
        *story,
        *lines,
        *(f"  - {finding['text']}" for finding in told),
    ]


def _events(events: Sequence[Mapping[str, Any]]) -> list[str]:
    """Say when each kind of event came, or how often."""
    times = defaultdict(list)
    for event in events:
        times[event["name"]].append(event["timestamp"])
    told = (f"{n} {len(t):,} times" if t[1:] else f"{n} at {t[0]:z.2f} s" for n, t in times.items())
    return [f"events: {', '.join(told)}"] * bool(events)


def totals(title: str, statuses: Sequence[Mapping[str, Any]], seconds: float) -> list[str]:
    estimates, samples = (sum(s[field] for s in statuses) for field in ("estimates", "samples"))
    dropped = sum((Counter(status["dropped"]) for status in statuses), Counter[str]())
    skipped = Counter[str]()
    for source in (source for status in statuses for source in status["sources"]):
        skipped.update(source["counters"])
    lines = [f"{title}: {estimates:,} estimates from {samples:,} samples in {seconds:.1f} s"]
    for label, counts in (("dropped", dropped), ("sources", skipped if statuses[1:] else {})):
        if words := ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in counts.items() if n):
            lines.append(f"  {label}: {words}")
    return lines


def _account(status: Mapping[str, Any], latest: Estimate | None, seconds: float) -> list[str]:
    count = status["estimates"]
    shares = ", ".join(f"{n / count:.1%} {mode}" for mode, n in status["modes"].items() if n)
    lines = [
        f"{status['stream']}: {count:,} estimates from {status['samples']:,} samples "
        f"in {seconds:.1f} s" + (f" ({shares})" if shares else "")
    ]
    if latest is not None and not status["headlines"]:
        lines.append(f"  at {latest.timestamp:.2f} s: {describe(latest, status)}")
    if dropped := status["dropped"]:
        reasons = (f"{n:,} {DROPPED.get(why, why.replace('_', ' '))}" for why, n in dropped.items())
        lines.append(f"  dropped: {', '.join(reasons)}")
    for field in ("outliers", "out_of_range", "undefined"):
        if counts := ", ".join(f"{n:,} of {name}" for name, n in status[field].items()):
            lines.append(f"  {field.replace('_', ' ')}: {counts}")
    if status["resets"]:
        lines.append(f"  restarts: {status['resets']:,}; the last because {status['last_reset']}")
    if status["gaps"] or status["lost_samples"]:
        lost = f"; about {status['lost_samples']:,} samples lost" * bool(status["lost_samples"])
        lines.append(f"  gaps: {status['gaps']:,}, of {rounded(status['gap_seconds'], 's')}{lost}")
    if (nis := status["mean_nis"]) is not None:
        lines.append(f"  mean NIS {nis:.3g}")
    return lines
