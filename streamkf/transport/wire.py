"""Estimates as msgpack, by filling numbers into a form.

Most of a message is the same each time. Building its dicts and packing them would take longer
than all the rest of a sample's way from file to socket.
"""

import struct
from collections.abc import Callable, Iterator
from math import isnan
from operator import itemgetter
from typing import Any, NamedTuple

import msgpack

from streamkf.estimate import Estimate, Legend, parts_of

_MOST_FORMS = 64  # patterns of missing values and outliers; others are packed the plain way
_DOUBLE, _UNSIGNED = b"\xcb", b"\xcf"  # msgpack's tags for 8 big-endian bytes


def small_packer() -> Any:
    """The default buffer is 256 kB, which adds up over hundreds of streams."""
    return msgpack.Packer(unicode_errors="replace", buf_size=1024)


class _Form(NamedTuple):
    """The fixed stretches of bytes, and how to interleave them with the numbers."""

    fixed: tuple[bytes, ...]
    order: Callable[[tuple[Any, ...]], tuple[Any, ...]]
    pack: Callable[..., bytes]


class Encoder:
    """Packs one estimator's estimates. The result unpacks to `Estimate.to_message()`."""

    def __init__(self, legend: Legend) -> None:
        self._legend, self._packer = legend, small_packer()
        self._unpack = struct.Struct(legend.format).unpack_from
        self._forms: dict[tuple[float, ...], _Form] = {}

        def places(*fields: str) -> list[int]:
            return [i for field in fields for i in range(legend.layout.size)[legend.places[field]]]

        # These decide a message's shape: the first by their values, the second by being NaN.
        self._switches = places("mode", "mode", "outliers", "regime")
        self._shape = itemgetter(*self._switches)
        self._nullable = itemgetter(*places("nis", "nis", "measured", "outputs", "output_std"))

    def __call__(self, estimate: Estimate) -> bytes:
        numbers = self._unpack(parts_of(estimate)[1])
        key = (*self._shape(numbers), *map(isnan, self._nullable(numbers)))
        form = self._forms.get(key)
        if form is None:
            if len(self._forms) >= _MOST_FORMS:
                return bytes(self._packer.pack(estimate.to_message()))
            form = self._forms[key] = self._form(numbers)
        fixed, order, pack = form
        return pack(*order((*numbers, estimate.seq, estimate.resets, *fixed)))

    def _form(self, numbers: tuple[float, ...]) -> _Form:
        """Learn the form from a message in which each number is its own place in the record."""
        size = len(numbers)
        probe = [x if isnan(x) or i in self._switches else i for i, x in enumerate(numbers)]
        message = Estimate(self._legend, struct.pack(f"{size}d", *probe), 0, 0).to_message()
        message |= {"seq": float(size), "resets": float(size + 1)}

        fixed, order, layout, stretch = [], [], ">", b""
        for piece in self._pieces(message):
            if isinstance(piece, bytes):
                stretch += piece
                continue
            is_count = piece >= size
            fixed.append(stretch + (_UNSIGNED if is_count else _DOUBLE))
            order += [size + 1 + len(fixed), piece]
            layout, stretch = f"{layout}{len(fixed[-1])}s{'Q' if is_count else 'd'}", b""
        pack = struct.Struct(f"{layout}{len(stretch)}s").pack
        return _Form((*fixed, stretch), itemgetter(*order, size + 2 + len(fixed)), pack)

    def _pieces(self, value: Any) -> Iterator[bytes | int]:
        """Yield msgpack's bytes for a value, but each float as the place that it stands for."""
        if isinstance(value, float):
            yield int(value)
        elif isinstance(value, dict):
            yield self._packer.pack_map_header(len(value))
            for key, item in value.items():
                yield self._packer.pack(key)
                yield from self._pieces(item)
        elif isinstance(value, list):
            yield self._packer.pack_array_header(len(value))
            for item in value:
                yield from self._pieces(item)
        else:
            yield self._packer.pack(value)
