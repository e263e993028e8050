"""A run, judged in a few sentences."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from streamkf.errors import listing
from streamkf.words import rounded

FEWEST = 20  # measurements from which anything can be said
_NOTABLE = 2.0  # a mean NIS within this factor of 1 is no news
_MANY = 0.05  # of the samples
_TUNE = "`streamkf tune` fits the noise levels to this data."


class Verdict(NamedTuple):
    headline: str
    findings: list[str]
    good: bool


def nis_in_words(nis: float, count: int) -> str:
    if count < 50:
        return " (too few samples to judge by)"
    if 1 / _NOTABLE <= nis <= _NOTABLE:
        return " (1 is honest)"
    side = "narrow" if nis > 1 else "wide"
    return f", where 1 is honest: the error bands are too {side}. `streamkf tune` fits the noise."


def judge(status: Any, count: int, inside: int, white: Mapping[str, bool]) -> Verdict:
    """Return the first fault as the headline, and every finding below it."""
    if count < FEWEST:
        detail = f"There are {count} measurements, so nothing checks the error bands."
        return Verdict("Too few measurements to judge the filter", [detail], good=False)
    faults: list[str] = []
    findings: list[str] = []
    for fault, finding in (
        _size(status, inside / count, count),
        _pattern(white),
        *_upsets(status, count),
    ):
        faults += [fault] if fault else []
        findings += [finding] if finding else []
    return Verdict([*faults, "The filter fits this data"][0], findings, good=not faults)


def _size(status: Any, inside: float, count: int) -> tuple[str, str]:
    from streamkf.trust.consistency import bounds_of_mean

    nis = status.mean_nis
    if nis is None:
        return "", ""
    facts = (
        f"{inside:.1%} of the measurements fell where the filter expected 95% of them, "
        f"and the mean NIS is {rounded(nis)}, where 1 is honest."
    )
    low, high = bounds_of_mean(count, 0.999)
    if nis < min(1 / _NOTABLE, low):
        return "The measurements are quieter than the filter expects", f"{facts} {_TUNE}"
    if nis <= max(_NOTABLE, high):
        return "", facts
    if inside >= 0.9 and not status.outliers:
        advice = "`--set filter.outliers=downweight` takes the weight off them."
        return "A few wild measurements pull the estimate about", f"{facts} {advice}"
    return "The error bands are too narrow", f"{facts} {_TUNE}"


def _pattern(tested: Mapping[str, bool]) -> tuple[str, str]:
    if patterned := [name for name, is_white in tested.items() if not is_white]:
        return "The errors have a pattern that the model misses", (
            f"The innovations of {listing(patterned, 5)} are not white: one error foretells the "
            "next. The model may lack a term, a noise level may be off, or the sensor may smooth "
            "its own readings. Take the bands as rough."
        )
    return "", "The innovations are white: no pattern is left in them." if tested else ""


def _upsets(status: Any, count: int) -> list[tuple[str, str]]:
    upsets = []
    if status.resets:
        times = "once" if status.resets == 1 else f"{status.resets:,} times"
        finding = f"The estimate was restarted {times}, last because {status.last_reset}."
        upsets.append(("The filter had to restart", finding))
    if outliers := sum(status.outliers.values()):
        fault = "Many measurements were taken for outliers" if outliers > _MANY * count else ""
        upsets.append((fault, f"Outliers: {outliers:,} of {count:,} measurements."))
    if dropped := sum(status.dropped.values()):
        fault = "Many samples were dropped" if dropped > _MANY * status.samples else ""
        upsets.append((fault, f"Dropped: {dropped:,} of {status.samples:,} samples."))
    return upsets
