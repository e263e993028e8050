"""Notice numbers such as -999 that may stand for no value. Only the user can say that they do."""

import logging
from collections.abc import Mapping, Sequence

from streamkf import Config

log = logging.getLogger(__name__)

_USUAL = frozenset((-999, -999.25, -999.9, -9999, -99999, -32768, 9999, 99999, 65535, 2**31 - 1))


class SentinelWatch:
    """Warns once for each channel that has no `missing` values."""

    def __init__(self, name: str, config: Config, columns: Mapping[str, str]) -> None:
        """`columns` has the column of each channel."""
        self._name = name
        self._channels = {
            column: channel
            for channel, column in columns.items()
            if not config.channel(channel).missing
        }

    def see(self, column: str, values: Sequence[float], lines: Sequence[int]) -> None:
        if column not in self._channels or _USUAL.isdisjoint(values):
            return
        for sentinel in _USUAL.intersection(values):
            others = [x for x in values if x != sentinel and x == x]
            if len(values) > 2 and all(abs(x - sentinel) > abs(sentinel) / 4 for x in others):
                text, line = f"{sentinel:.10g}", lines[values.index(sentinel)]
                option = f"--set channels.{self._channels.pop(column)}.missing={text}"
                advice = f"'{column}' is {text}. If that stands for no value, add {option}"
                log.warning("%s: on line %d %s", self._name, line, advice)
                return
