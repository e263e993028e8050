"""`streamkf run`."""

from pathlib import Path
from typing import Annotated

import typer

from streamkf.cli import options
from streamkf.cli.outcome import outcome
from streamkf.transport.topics import DEFAULT_ENDPOINT


def command(
    config: options.ConfigName,
    sources: options.Sources = None,
    settings: options.Settings = None,
    mappings: options.Mappings = None,
    speed: options.Speed = "1",
    start: options.Start = None,
    end: options.End = None,
    loop: options.Loop = False,
    rate: options.Rate = None,
    publish: options.Publish = DEFAULT_ENDPOINT,
    wait: options.Wait = 0,
    out: options.Out = None,
    record: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.mcap", help="Keep the config, samples and estimates, to replay."
        ),
    ] = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the estimate each second, and resume from it."),
    ] = None,
    view: Annotated[bool, typer.Option("--view", help="Serve the live page too.")] = False,
    key: options.Key = None,
    allow: options.Allow = None,
    summary: options.Summary = None,
    strict: options.Strict = False,
) -> None:
    """Read the sources, estimate, and publish over ZeroMQ.

    For example: `streamkf run flight log.csv --map altitude=Alt:ft`
    """
    from streamkf.cli.running import serve
    from streamkf.service.assembly import Service

    service = Service(
        publish=publish,
        speed=options.parse_speed(speed),
        start=start,
        end=end,
        loop=loop,
        rate=rate,
        wait=wait,
        out=out,
        record=record,
        checkpoint=checkpoint,
        view=view,
        key=key,
        allow=allow or (),
    )
    loaded = options.load_config(config, sources, settings, mappings)
    with outcome(loaded, summary, strict, out, record, checkpoint) as status:
        status |= serve(loaded, service)
