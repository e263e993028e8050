"""`--summary` and `--strict`: a run's verdict, for programs."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from streamkf.cli.results import check_destination
from streamkf.errors import InputError, StreamkfError
from streamkf.findings import Finding, verdict_message
from streamkf.saving import saving

if TYPE_CHECKING:
    from streamkf.model.schema import Config

NOT_GOOD = 3
"""The exit status."""


@contextmanager
def outcome(
    config: "Config", path: Path | None, strict: bool, *others: Path | None
) -> Iterator[dict[str, Any]]:
    """Give a dict for the run's outcome. `others` are the other files that it writes."""
    if path is not None:
        check_destination(path, config, ".json")
        if any(other and other.resolve() == path.resolve() for other in others):
            raise InputError("--summary needs a file of its own.")
    status = verdict_message([Finding("too_few", None, "Nothing was filtered.", "doubtful")])
    try:
        yield status
    except StreamkfError as error:  # an earlier run's summary must not pass for this one's
        _write(path, status | verdict_message([Finding("error", None, str(error), "wrong")]))
        raise
    _write(path, status)
    if strict and status["verdict"] != "good":
        raise typer.Exit(NOT_GOOD)


def _write(path: Path | None, status: dict[str, Any]) -> None:
    if path is not None:
        first = {key: status[key] for key in ("verdict", "findings")}
        with saving(path) as file:
            json.dump(first | {"events": [], "spells": []} | status, file, indent=2)
