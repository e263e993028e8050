"""What a config makes of the names that a device sends."""

from collections.abc import Mapping, Sequence

from streamkf import Config, InputError
from streamkf.kit import Match, find_column, match_time

_MOST_REMEMBERED = 1000


class Columns:
    """Knows the column of times, the one that tells devices apart, and those of the channels."""

    def __init__(self, config: Config) -> None:
        self.key = config.key
        self._config = config
        self._seeks_key = bool(config.key) and not str(config.key).startswith("#")
        self._times: dict[tuple[str, ...], Match | None] = {}
        self._is_told = config.channel("time").required

    def is_key(self, name: str) -> bool:
        """Return whether this is the key's column. `key` then has the device's spelling."""
        if self._seeks_key and find_column([str(self.key)], [name]):
            self.key, self._seeks_key = name, False
        return name == self.key

    def time(self, names: Sequence[str], units: Mapping[str, str]) -> Match | None:
        """Return the column of times among these, if there is one."""
        names = tuple(names)
        if names not in self._times:
            if len(self._times) >= _MOST_REMEMBERED:
                self._times.clear()
            self._times[names] = self._find_time(names, units)
        return self._times[names]

    def count_known(self, names: Sequence[str]) -> int:
        """Return how many of the config's channels are among these names."""
        sought = [self._config.channel(name).column or [name] for name in self._config.signals]
        found = [find_column([c for c in each if c[:1] != "#"], names) for each in sought]
        return sum(map(bool, found)) + (self._find_time(names, {}) is not None)

    def _find_time(self, names: Sequence[str], units: Mapping[str, str]) -> Match | None:
        names = [name if name != self.key else "" for name in names]
        if self._is_told:
            return match_time(self._config, names, units)
        try:
            # On a board, a capital T is a temperature.
            return match_time(self._config, [name if name != "T" else "" for name in names], units)
        except InputError:  # its unit is not one of time
            return None
