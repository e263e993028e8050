"""`streamkf report`."""

from pathlib import Path
from typing import Annotated

import typer

from streamkf.cli import options
from streamkf.cli.console import say
from streamkf.cli.results import check_destination


def command(
    config: options.ConfigName,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The report to write.")],
    sources: options.Sources = None,
    settings: options.Settings = None,
    mappings: options.Mappings = None,
    start: options.Start = None,
    end: options.End = None,
) -> None:
    """Write one self-contained page on a log, a video or a recording: plots, checks, a verdict.

    For example: `streamkf report flight log.csv --out flight.html`
    """
    from streamkf.analysis.report.collector import Collector
    from streamkf.cli.running import watch
    from streamkf.cli.stopping import run_until_stopped
    from streamkf.service.feed import Feed
    from streamkf.service.offline import refuse_endless, refuse_keys
    from streamkf.service.player import pipeline_for

    loaded = options.load_config(config, sources, settings, mappings)
    check_destination(out, loaded, ".html", ".htm")
    feed, collector = Feed(loaded), Collector()
    refuse_keys(loaded)
    refuse_endless(feed.sources)
    pipeline = pipeline_for(feed, [collector], start, end)
    if not run_until_stopped(watch(pipeline)):
        say("Stopped before the end, so no report was written.")
        return
    # Only now, so that a refusal does not wait for SciPy.
    from streamkf.analysis.report.run_page import write_run_page

    write_run_page(collector.finish(pipeline.outcome()["spells"]), loaded, feed.sources, out)
    say(f"The report is {out}")
