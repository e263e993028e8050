"""Run a preset on files, as `filter` would."""

import asyncio
from pathlib import Path

from streamkf.cli.options import load_config
from streamkf.service.feed import Feed
from streamkf.service.pipeline import Pipeline
from streamkf.track import track_of
from tests.service.rig import Kept


def run(preset, line, folder=Path(__file__).parent / "faults"):
    """`line` has the files, then any mappings and, with a dot in the key, settings."""
    files = [str(folder / word) for word in line.split() if "=" not in word]
    options = [word for word in line.split() if "=" in word]
    settings = [word for word in options if "." in word.partition("=")[0]]
    config = load_config(preset, files, settings, [o for o in options if o not in settings])
    pipeline = Pipeline(Feed(config), [kept := Kept()])
    asyncio.run(pipeline.run())
    return track_of(kept.estimates), pipeline.outcome()


def headline(status, title):
    return status["headlines"][title]["value"]


def times_of(outcome, key="timestamp"):
    """Return each event's time, having checked that none comes twice."""
    times = {event["name"]: event[key] for event in outcome["events"]}
    assert len(times) == len(outcome["events"])
    return times
