"""A run in words: the status line while it goes, and the summary when it ends."""

from collections.abc import Mapping
from typing import Any

from streamkf.estimate import Estimate
from streamkf.words import DROPPED, plus_minus


def describe(estimate: Estimate, units: Mapping[str, str]) -> str:
    """Show an estimate's outputs and states on one line. Outputs lead, as a terminal may cut it."""
    values, std = {**estimate.outputs, **estimate.state}, {**estimate.std, **estimate.output_std}
    return "   ".join(f"{n} {plus_minus(x, std[n], units.get(n, ''))}" for n, x in values.items())


def status_line(status: Mapping[str, Any], latest: Estimate | None) -> str:
    parts = [status["stream"], status["phase"]]
    if latest is not None:
        parts += [f"{latest.timestamp:.1f} s", f"{status['rate']:,.0f} Hz", latest.mode]
    if status["advice"]:
        parts.append(status["health"])
    parts += [source["note"] for source in status["sources"] if source["note"]]
    return " · ".join(parts) + ("" if latest is None else "\n" + describe(latest, status["units"]))


def summary(status: Mapping[str, Any], latest: Estimate | None, seconds: float) -> list[str]:
    """Return the lines that account for every sample of a stream."""
    count = status["estimates"]
    shares = ", ".join(f"{n / count:.1%} {mode}" for mode, n in status["modes"].items() if n)
    lines = [
        f"{status['stream']}: {count:,} estimates from {status['samples']:,} samples "
        f"in {seconds:.1f} s" + (f" ({shares})" if shares else "")
    ]
    if latest is not None:
        lines.append(f"  at {latest.timestamp:.2f} s: {describe(latest, status['units'])}")
    if dropped := status["dropped"]:
        reasons = (f"{n:,} {DROPPED.get(why, why.replace('_', ' '))}" for why, n in dropped.items())
        lines.append(f"  dropped: {', '.join(reasons)}")
    for field in ("outliers", "out_of_range", "undefined"):
        if counts := ", ".join(f"{n:,} of {name}" for name, n in status[field].items()):
            lines.append(f"  {field.replace('_', ' ')}: {counts}")
    if status["resets"]:
        lines.append(f"  restarts: {status['resets']:,}; the last because {status['last_reset']}")
    if (nis := status["mean_nis"]) is not None:
        lines.append(f"  mean NIS {nis:.3g}{_meaning(nis, count)}")
    return lines


def _meaning(nis: float, count: int) -> str:
    if count < 50:
        return " (too few samples to judge by)"
    if 0.5 <= nis <= 2:
        return " (1 is honest)"
    side = "narrow" if nis > 1 else "wide"
    return f", where 1 is honest: the error bands are too {side}. `streamkf tune` fits the noise."
