"""Spell out a config's vectors as plain named numbers, which is all that the rest ever sees."""

from collections.abc import Mapping
from typing import Any

from streamkf.model.schema import MAX_STATES, Channel, Config, Table

_TABLES = ("states", "inputs", "measurements", "outputs")
_AXES = "xyz"


def spelt_out(config: Config) -> Config:
    """Return the config with an entry for each part of each vector.

    A part has its vector's keys, but for those of any entry under its own name.
    """
    vectors = {table: _parts(config, table) for table in _TABLES}
    if not any(vectors.values()):
        return config
    tables = {table: _entries(getattr(config, table), vectors[table]) for table in _TABLES}
    if len(tables["states"]) > MAX_STATES:
        problem = f"at most {MAX_STATES} are allowed; found {len(tables['states'])}."
        raise config.fault("states", problem)
    signals = vectors["inputs"] | vectors["measurements"]
    sources = [
        entry.model_copy(update={"channels": _channels(entry.channels, signals)})
        for entry in config.sources
    ]
    channels = _channels(config.channels, signals)
    flat = config.model_copy(update=tables | {"channels": channels, "sources": sources})
    flat._written = config
    flat._vectors = vectors
    return flat


def _parts(config: Config, table: str) -> dict[str, list[str]]:
    found, taken = {}, set[str]()
    entries = getattr(config, table)
    for name, entry in entries.items():
        is_rotation = getattr(entry, "rotation", False)
        if not (entry.vector or is_rotation):
            continue
        named = entry.vector if isinstance(entry.vector, list) else None
        found[name] = parts = named or [f"{name}_{axis}" for axis in _AXES]
        if is_rotation and (len(parts) != 3 or entry.bounds or entry.angle):
            raise config.fault(
                f"{table}.{name}", "a rotation has three parts, and no bounds or angle."
            )
        for part in parts:
            if part in taken or part == name or (part in entries and entries[part].vector):
                raise config.fault(f"{table}.{name}.vector", f"the name '{part}' is used twice.")
            taken.add(part)
    return found


def _entries(entries: Mapping[str, Any], vectors: Mapping[str, list[str]]) -> dict[str, Any]:
    parts, flat = {part for names in vectors.values() for part in names}, {}
    for name, entry in entries.items():
        if getattr(entry, "rotation", False):
            entry = entry.model_copy(update={"unit": "rad"})
        for part in vectors.get(name, ()):
            flat[part] = _under(entry, entries.get(part))
        if name not in vectors and name not in parts:
            flat[name] = entry
    return flat


def _under(whole: Any, own: Table | None) -> Any:
    keys = own.model_fields_set if own else ()
    return whole.model_copy(update={key: getattr(own, key) for key in keys})


def _along(table: Any, axis: str) -> Any:
    columns = [column.replace("{}", axis) for column in table.column or ()]
    return table.model_copy(update={"column": columns}) if columns else table


def _channels(
    channels: Mapping[str, Channel], vectors: Mapping[str, list[str]]
) -> dict[str, Channel]:
    """In a vector's `column`, `{}` stands for x, y and z."""
    flat = dict(channels)
    for name in vectors.keys() & channels.keys():
        whole = flat.pop(name)
        for i, part in enumerate(vectors[name]):
            axis = _AXES[i] if i < len(_AXES) else str(i)
            own = _along(whole, axis)
            own = own.model_copy(update={"infer": _along(own.infer, axis)}) if own.infer else own
            flat[part] = _under(own, channels.get(part))
    for name, place in flat.items():
        if vectors.keys() & {*place.unless}:
            others = [part for other in place.unless for part in vectors.get(other, [other])]
            flat[name] = place.model_copy(update={"unless": others})
    return flat
