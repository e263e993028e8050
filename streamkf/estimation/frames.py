"""Data frames and their rows. The library that made one is never imported here."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from streamkf.errors import InputError, listing
from streamkf.model.schema import Config

log = logging.getLogger(__name__)


class Frame(Protocol):
    """A pandas or a Polars frame, or any other that narwhals knows."""

    @property
    def columns(self) -> Any: ...


class Row(Protocol):
    """A pandas row, from `iterrows`, `itertuples` or `iloc`."""

    @property
    def index(self) -> Any: ...


def columns_of(frame: Any) -> list[tuple[str, Any]] | None:
    """Return a frame's names and columns, with its index first; None for what is no frame."""
    if isinstance(frame, np.ndarray):
        names = frame.dtype.names
        return [(name, frame[name]) for name in names] if names else None
    import narwhals

    if narwhals.dependencies.is_pandas_like_dataframe(frame):
        # narwhals refuses repeated names, which pandas allows and logs have.
        return [*_levels(frame.index), *((_name(name), column) for name, column in frame.items())]
    table = narwhals.from_native(frame, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame):
        return None
    return [(name, table.get_column(name).to_numpy()) for name in table.columns]


def channels_of_frame(values: Any, config: Config) -> Any:
    """Return a frame's columns that have channels' names. A dict is returned as it is."""
    if isinstance(values, Mapping):
        return values
    if (columns := columns_of(values)) is None:
        if hasattr(values, "get"):
            return values
        found = type(values).__name__
        raise InputError(f"Expected a dict of channels' columns, or a data frame; found {found}.")
    channels = _channels(columns, config)
    for name, signal in config.signals.items():
        if signal.is_needed and name not in channels:  # with spare columns allowed, typos are too
            log.warning("The frame has no column '%s', so that channel has no values.", name)
    return channels


def channels_of_row(values: Any, config: Config) -> Any:
    """Return a row's values that have channels' names. Anything else is returned as it is."""
    if hasattr(values, "_asdict"):
        return _channels(values._asdict().items(), config)
    if hasattr(values, "index") and hasattr(values, "items") and not isinstance(values, Mapping):
        return _channels(values.items(), config)
    return values


def _channels(columns: Iterable[tuple[Any, Any]], config: Config) -> dict[str, Any]:
    """Of repeated names the first wins, as in a log."""
    columns, signals = list(columns), config.signals
    found = {name: column for name, column in reversed(columns) if name in signals}
    if columns and signals and not found:
        raise InputError(
            f"None of the columns {listing(name for name, _ in columns)} is a channel; expected "
            f"some of {listing(signals)}. Rename them, or use streamkf.filter, which matches "
            "names and converts units."
        )
    return found


def _levels(index: Any) -> list[tuple[str, Any]]:
    """Return the levels of an index that have a name, or hold dates or durations."""
    levels = map(index.get_level_values, range(index.nlevels))
    return [
        ("index" if level.name is None else _name(level.name), level)
        for level in levels
        if level.name is not None or level.dtype.kind in "mM"
    ]


def _name(label: Any) -> str:
    """Two rows of header give a tuple, such as ("accel", "x")."""
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)
