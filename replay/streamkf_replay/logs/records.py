"""Logs whose lines name their own values: JSON Lines, and `t:12, alt:3.4`."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from streamkf import InputError
from streamkf.kit import is_usual
from streamkf_replay.logs.cells import ARRIVAL, COMMENT
from streamkf_replay.logs.layout import MAX_COLUMNS
from streamkf_replay.logs.options import LogOptions
from streamkf_replay.logs.skips import Reason, Skips
from streamkf_replay.logs.table import BLOCK, Block, Row, Table
from streamkf_replay.logs.text import Lines

_DEEPEST = 8  # levels of JSON that become columns
_LABELLED = re.compile(
    r"[\s>]*[^\W\d][\w ./()\[\]°%^-]{0,60}(?:=|(?<!\s\d\d)(?<!\s\d):)\s*[-+.]?\d"
)
_LABELS_VALUE = re.compile(r"[:=]\s*([-+]?\.?\d(?:[\d.:]|[eE][-+]?\d|,\d)*|nan\b|ovf\b|inf\b)")
_SEPARATORS = " \t,;|>"

Record = dict[str, Any]


class RecordTable(Table):
    """The columns are the names seen so far."""

    def __init__(
        self, head: Sequence[str], read: Callable[[], Iterator[Lines]], options: LogOptions
    ) -> None:
        super().__init__(options)
        self._read, self._is_json = read, is_json(head)
        self._parse = _from_json if self._is_json else _from_labels
        self._known: set[str] = set()
        self.is_grid = False
        self.head = self._rows([record for line in head if (record := self._parse(line))])
        self.details = {
            "format": "JSON Lines" if self._is_json else "text, with a label on each value"
        }
        if not self.head:
            raise InputError("no line of it is a whole JSON object. Write one object a line.")

    def blocks(self, skips: Skips) -> Iterator[Block]:
        size = BLOCK // 4  # these lines take longer
        for first, lines, is_open, is_cut in self._read():
            is_doubtful = is_cut or (is_open and not self._is_json)  # only JSON shows its own end
            for place in range(0, max(len(lines), 1), size):
                records = {}
                for number, line in enumerate(lines[place : place + size], first + place):
                    if COMMENT.match(line):
                        skips.row(Reason.COMMENT, number)
                    elif not is_doubtful and (record := self._parse(line)):
                        records[number] = record
                    elif line.strip(" \t[]") or is_cut:
                        unread = Reason.NOT_JSON if self._is_json else Reason.TEXT
                        skips.row(Reason.CUT if is_open else unread, number)
                yield Block(list(records), self._rows(list(records.values())))

    def _rows(self, records: Sequence[Record]) -> list[Row]:
        for record in records:
            if not record.keys() <= self._known:
                self.columns += [name for name in record if name not in self._known]
                self._known.update(record)
                if len(self.columns) > MAX_COLUMNS:
                    raise InputError(f"it has over {MAX_COLUMNS:,} names, which is the limit.")
        return [[record.get(name, "") for name in self.columns] for record in records]


def is_json(head: Sequence[str]) -> bool:
    return _most(head, lambda line: re.match(r'[\s\x1e\[]*(\{|"[^"]*": )', line) is not None)


def is_labelled(head: Sequence[str]) -> bool:
    return _most(head, lambda line: _LABELLED.match(line) is not None)


def _most(head: Sequence[str], fits: Callable[[str], bool]) -> bool:
    """Return whether most lines with a digit fit, leaving aside the first, which may be titles."""
    bare = (ARRIVAL.sub("", line[:200], count=1) for line in head[-100:] if not COMMENT.match(line))
    numbered = [line for line in bare if re.search(r"\d", line)]
    later = numbered[len(numbered) // 2 :]
    return 2 * sum(map(fits, later)) > len(later)


def _arrival(line: str) -> tuple[Record, str]:
    arrival = ARRIVAL.match(line)
    return ({"arrival": arrival[1]}, line[arrival.end() :]) if arrival else ({}, line)


def _from_json(line: str) -> Record | None:
    record, line = _arrival(line)
    try:
        # An array with one object on each line is as good.
        found = json.loads(line.strip(" \t\x1e[],"))
    except (ValueError, RecursionError):
        return None
    if not isinstance(found, dict):
        return None
    _flatten(found, "", record, _DEEPEST)
    return record


def _flatten(branch: dict[str, Any] | list[Any], prefix: str, record: Record, depth: int) -> None:
    """Name what is nested by its path: `state.z`, `accel.2`."""
    for key, value in branch.items() if isinstance(branch, dict) else enumerate(branch):
        if not isinstance(value, dict | list):
            record[f"{prefix}{key}"] = "" if value is None else value
        elif depth and not (isinstance(branch, list) and isinstance(value, list)):  # no matrices
            _flatten(value, f"{prefix}{key}.", record, depth - 1)


def _from_labels(line: str) -> Record | None:
    record, line = _arrival(line)
    if not _LABELLED.match(line):
        return None
    label, *rest = _LABELS_VALUE.split(line)
    for value, between in zip(rest[::2], rest[1::2], strict=True):
        # Between two values stand the first's unit, if it has one, and the second's label.
        unit, *others = re.split(f"[{_SEPARATORS}]+", between.lstrip(" "), maxsplit=1)
        is_last = between is rest[-1]
        has_unit = is_usual(unit) and (is_last or bool("".join(others).strip()))
        record.setdefault(label.strip(_SEPARATORS), f"{value} {unit}" if has_unit else value)
        label = "".join(others) if has_unit else between
    return record
