"""The `key` of a sample: which of a feed's devices it is from."""

import math
from functools import lru_cache
from urllib.parse import quote

from streamkf.channels.matching import find_column
from streamkf.source import Sample, Source


class KeyColumn:
    """Reads the keys of one source's samples."""

    def __init__(self, name: str, source: Source) -> None:
        self._name, self.column = name, find_column([name], source.columns or ())

    def __call__(self, sample: Sample) -> str:
        self.column = self.column or find_column([self._name], list(sample.values))
        return _remembered(sample.values.get(self.column or ""))


def key_text(value: object) -> str:
    """Return a key as it stands in a topic, or nothing for a missing one. 7, 7.0 and "7" agree."""
    if isinstance(value, float):
        value = int(value) if value.is_integer() else value if math.isfinite(value) else None
    text = "" if value is None else str(value).strip()
    if text.isprintable() and "/" not in text and "%" not in text:
        return text
    return "".join(
        c if c.isprintable() and c not in "/%" else quote(c, safe="", errors="surrogatepass")
        for c in text
    )


_remembered = lru_cache(maxsize=4096, typed=True)(key_text)
