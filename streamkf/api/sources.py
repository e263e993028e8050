"""The config and the sources that a function's arguments describe."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from streamkf.api.frames import cells_of
from streamkf.errors import InputError
from streamkf.estimation.frames import Frame
from streamkf.model.loader import ConfigLike, load, with_mappings
from streamkf.model.schema import Config
from streamkf.service.drivers import make_source
from streamkf.source import Source

SourceLike = str | os.PathLike[str] | Source | Frame | Mapping[Any, Any]


def load_sources(
    config: ConfigLike,
    sources: Sequence[SourceLike] = (),
    settings: Mapping[str, Any] | None = None,
    mappings: Mapping[str, str | None] | None = None,
) -> tuple[Config, list[Source]]:
    """Return the config, whose `sources` has an entry for each source, and those, not yet open.

    With no sources they are the config's own. A `Source` made with no config gets this one.
    """
    uris, frames = [], {}
    for place, source in enumerate(sources):
        if isinstance(source, Source):
            uris.append(source.uri)
        elif isinstance(source, str | os.PathLike):
            uris.append(os.fspath(source))
        else:
            frames[place] = cells_of(source)
            uris.append(f"<frame {place + 1}>" if len(sources) > 1 else "<frame>")
    settings = _dict_of("settings", settings, "{'filter.steady': False}")
    if sources and "sources" in settings:
        raise InputError("Give the sources as arguments or in `settings`, and not in both.")
    loaded = configured(config, ({"sources": uris} if uris else {}) | settings, mappings)
    if not loaded.sources:
        raise InputError(
            f"{loaded.origin}: there is nothing to read. Give a source after the config, "
            "such as a log file or a data frame."
        )
    own = {place: source for place, source in enumerate(sources) if isinstance(source, Source)}
    for source in own.values():
        source.config = source.config or loaded
    return loaded, [
        own[place] if place in own else make_source(entry, loaded, frames.get(place))
        for place, entry in enumerate(loaded.sources)
    ]


def configured(
    config: ConfigLike, settings: Mapping[str, Any], mappings: Mapping[str, str | None] | None
) -> Config:
    """Return the config with what stands for `--set` and `--map` applied."""
    if not isinstance(config, Config | Mapping | str | os.PathLike):
        raise InputError(
            "The config comes first, as a preset's name, a path or a dict, and then the data; "
            f"found {type(config).__name__}."
        )
    places = _dict_of("mappings", mappings, "{'altitude': 'Alt:ft'}").items()
    options = [f"{channel}={'' if place is None else place}" for channel, place in places]
    return with_mappings(load(config, settings), options)


def _dict_of(name: str, given: object, example: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{name}: expected a dict such as {example}; found {given!r:.60}.")
    return dict(given or {})
