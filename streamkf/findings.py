"""What is found out about a run, and the verdict that follows."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

Verdict = Literal["good", "doubtful", "wrong"]
VERDICTS: tuple[Verdict, ...] = ("good", "doubtful", "wrong")
MEANINGS: dict[str, str] = {
    "good": "no check found fault with it",
    "doubtful": "use it with care",
    "wrong": "do not use it",
}


class Finding(NamedTuple):
    kind: str
    channel: str | None
    text: str
    """The cause, and the option that mends it."""
    verdict: Verdict = "good"
    """The best that a run with this finding can be."""


def verdict_message(findings: Sequence[Finding]) -> dict[str, Any]:
    """Return the `verdict` and the `findings` of a status message, the gravest first."""
    ranked = sorted(findings, key=lambda finding: -VERDICTS.index(finding.verdict))
    verdict = ranked[0].verdict if ranked else "good"
    return {"verdict": verdict, "findings": [finding._asdict() for finding in ranked]}


def graded(is_wrong: bool) -> Verdict:
    return "wrong" if is_wrong else "doubtful"
