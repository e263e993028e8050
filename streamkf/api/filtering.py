"""Filter stored sources to their end: `streamkf.filter`, and what `streamkf filter` shares."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from streamkf.api.sources import SourceLike, load_sources
from streamkf.findings import MEANINGS
from streamkf.model.loader import ConfigLike
from streamkf.model.schema import Config
from streamkf.service.blocking import run_to_end
from streamkf.service.feed import Feed
from streamkf.service.keeper import Keeper
from streamkf.service.offline import refuse_endless
from streamkf.service.pipeline import Pipeline
from streamkf.service.player import pipeline_for
from streamkf.service.smoothing import OrderedFeed, Smoothing
from streamkf.sink import Sink
from streamkf.source import Source
from streamkf.track import Track, key_of, with_outcome

log = logging.getLogger(__name__)


def filter(
    config: ConfigLike,
    *sources: SourceLike,
    smooth: bool = False,
    start: float | str | None = None,
    end: float | str | None = None,
    settings: Mapping[str, Any] | None = None,
    mappings: Mapping[str, str | None] | None = None,
) -> Any:
    """Return the `Track` of stored sources or data frames, as `streamkf filter` computes it.

    With no sources it reads the config's own. `start`, `end`, `settings` and `mappings` stand for
    `--from`, `--to`, `--set` and `--map`. A config with a `key` gives a dict of tracks.
    """
    loaded, made = load_sources(config, sources, settings, mappings)
    refuse_endless(made)
    keeper = Smoothing(loaded) if smooth else Keeper()
    pipeline = offline(loaded, keeper, start, end, made)
    run_to_end(pipeline.run())
    warn_of(outcome := pipeline.outcome(), pipeline.feed)

    tracks: dict[str, Track] = {}
    for stream, track in keeper.tracks().items():
        spells = [spell for spell in outcome["spells"] if spell["stream"] == stream]
        own = {**keeper.statuses[stream], "spells": spells}
        tracks[key_of(track)] = with_outcome(track, loaded, own)
    return tracks if loaded.key else tracks[""]


def offline(
    config: Config,
    sink: Sink,
    start: float | str | None,
    end: float | str | None,
    sources: Sequence[Source] | None = None,
) -> Pipeline:
    """Return the pipeline that filters at full speed. `sources` replace the config's."""
    feed = OrderedFeed if isinstance(sink, Smoothing) else Feed
    return pipeline_for(feed(config, sources), [sink], start, end)


def warn_of(outcome: Mapping[str, Any], feed: Feed) -> None:
    """Log a verdict that is not good, with the reasons that the feed has not given already."""
    told = {finding.text for finding in feed.findings}
    if (verdict := outcome["verdict"]) != "good":
        faults = (f["text"] for f in outcome["findings"] if f["verdict"] != "good")
        reasons = "".join(f"\n  {text}" for text in faults if text not in told)
        name = outcome["stream"]
        log.warning("%s: the verdict is %s: %s.%s", name, verdict, MEANINGS[verdict], reasons)
