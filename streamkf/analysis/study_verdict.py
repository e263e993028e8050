"""A study's figures in plain words."""

from typing import Literal, NamedTuple

import numpy as np

from streamkf.analysis.scores import Scores
from streamkf.errors import listing
from streamkf.trust.consistency import Consistency, bounds_of_mean

Word = Literal["honest", "overconfident", "underconfident", "unreliable"]

_SURE = 0.999  # a finding is outside its bounds at this probability,
_NOTABLE = 1.1  # and off by this factor in variance, which is 5% of an error bar
_NOTABLE_IN_ONE = 2.0  # the same for one state, or for one step
_NOTABLE_ECHO = 0.03

# By what is wrong, and by whether innovations repeat (1), alternate (-1) or do neither (0).
_CAUSES = {
    ("overconfident", 1): "The filter lags behind the truth: the process noise (Q) is too small, "
    "or the model misses something.",
    ("overconfident", -1): "The filter chases the sensors' noise: a measurement's std (R) is "
    "too small.",
    ("overconfident", 0): "The process noise (Q) or a measurement's std (R) is too small.",
    ("underconfident", 1): "The filter makes too little of its sensors: a measurement's std (R) "
    "is too large.",
    ("underconfident", -1): "The filter makes too little of its model: the process noise (Q) is "
    "too large.",
    ("underconfident", 0): "The process noise (Q) or a measurement's std (R) is too large.",
}


class Verdict(NamedTuple):
    word: Word
    findings: list[str]
    """Whole sentences, the main one first."""


def judge(scores: Scores, kind: str, broken: int, obstacle: str) -> Verdict:
    """Judge the settled steps first, and then the start. `broken` runs met `obstacle`."""
    nees, nis = scores.consistency()
    verdict = _false_certainty(scores) or _settled(scores, kind, nees, nis) or _start(nees, nis)
    if not broken:
        return verdict
    lost = (
        f"The filter is unreliable: {broken:,} of {scores.runs + broken:,} runs broke down, "
        f"the last because {obstacle}. The figures are of the other runs."
    )
    return Verdict("unreliable", [lost, *verdict.findings])


def _finding(figure: Consistency, notable: float = _NOTABLE) -> Word:
    mean, bounds = figure.mean, figure.bounds(_SURE)
    if mean is None or bounds is None:
        return "honest"
    if not mean <= max(bounds[1], notable):
        return "overconfident"
    return "underconfident" if mean < min(bounds[0], 1 / notable) else "honest"


def _off(figure: Consistency) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps at which a figure is clearly too low, and those where it is too high."""
    low, high = figure.step_bounds(1 - (1 - _SURE) / len(figure.total))
    return (
        figure.by_step < np.minimum(low, 1 / _NOTABLE_IN_ONE),
        figure.by_step > np.maximum(high, _NOTABLE_IN_ONE),
    )


def _false_certainty(scores: Scores) -> Verdict | None:
    """NEES cannot see an error where the filter's variance is zero."""
    error = scores.mean("squared_error")
    wrong = (scores.mean("variance") == 0) & (error > (1e-5 * scores.size()) ** 2)
    if not wrong.any():
        return None
    names = listing(np.array(scores.model.states)[wrong.any(axis=0)])
    finding = (
        f"The filter is overconfident: it takes {names} as exactly known, and is wrong. "
        "Raise the starting std (P0) or the process noise (Q) above zero."
    )
    return Verdict("overconfident", [finding])


def _settled(scores: Scores, kind: str, nees: Consistency, nis: Consistency) -> Verdict | None:
    part = scores.settled
    error, variance = (
        scores.mean(name)[part].sum(axis=0) for name in ("squared_error", "variance")
    )
    ratios = error / np.where(variance > 0, variance, np.inf)
    worst, name = ratios.max(), scores.model.states[ratios.argmax()]
    word: Word
    if (word := _finding(nees.over(part))) != "honest":
        evidence = f"its errors are {_times(nees.over(part).mean)} what it claims"
    elif (word := _finding(nis.over(part))) != "honest":
        evidence = f"its innovations are {_times(nis.over(part).mean)} what it expects"
    elif worst > max(_NOTABLE_IN_ONE, bounds_of_mean(scores.runs, _SURE)[1]):
        word, evidence = "overconfident", f"its errors in {name} are {_times(worst)} what it claims"
    else:
        return None

    findings = [f"The filter is {word}: in the second half of the steps {evidence}."]
    opening = np.where(_off(nees)[1], nees.by_step, 0)[:3].max()
    if word == "overconfident" and opening > 10 * nees.by_step[-1]:
        cause = (
            "It begins far worse: its initial is further from the truth than its std (P0) allows."
        )
        return Verdict(word, [*findings, cause])
    if _finding(nis.over(part)) == "honest":
        if word == "underconfident" and not scores.scenario.starts_from_prior:
            return None  # a wide prior around a fixed start, which is still being forgotten
        findings.append("The innovations do not show it, so a live run would not.")
        if word == "overconfident":
            findings.append(f"It is worst in {name}: look at that state's std and noise.")
    echo, spread = scores.echo()
    sign = int(np.sign(echo)) if abs(echo) > max(_NOTABLE_ECHO, 3 * spread) else 0
    findings.append(_CAUSES[word, sign])
    if kind in ("enkf", "particle") and word == "overconfident":
        findings.append("Too few members can do the same: raise filter.members.")
    elif not scores.model.linear:
        findings.append("The model is not linear, which can do the same; try another filter.kind.")
    return Verdict(word, findings)


def _start(nees: Consistency, nis: Consistency) -> Verdict:
    """The filter is honest once settled. Say what it is before that."""
    bounds = nees.bounds(_SURE)
    if bounds is None:
        return Verdict("honest", ["The filter is honest: it knows every state exactly."])
    early = slice(len(nees.total) // 2)
    (under, over), (_, surprised) = _off(nees), _off(nis)
    under, over = under[early], (over | surprised)[early]
    if over.any():
        count = np.flatnonzero(over)[-1] + 1
        finding = (
            f"The filter is overconfident at the start, and honest after step {count:,}. "
            "Its initial is further from the truth than its std (P0) allows."
        )
        return Verdict("overconfident", [finding])
    findings = ["The filter is honest: its errors are the size that it claims."]
    if under.any() or _finding(nees) == "underconfident":
        findings.append("At first they are smaller: its starting std (P0) is wider than need be.")
    if bounds[1] > 1.5:
        findings.append("So few runs would hide a moderate fault; take more.")
    return Verdict("honest", findings)


def _times(variance_ratio: float | None) -> str:
    return f"{(variance_ratio or 0) ** 0.5:.3g} times"
