"""`streamkf demo`."""

from typing import Annotated, Literal

import typer

from streamkf.cli import options
from streamkf.cli.console import say
from streamkf.transport.topics import DEFAULT_ENDPOINT

_STORIES = {
    "flight": "A simulated parabolic flight at 100 Hz: level, a 1.8 g pull-up, 22 s at 0 g, "
    "and the pull-out.",
    "pendulum": "A simulated video of a pendulum, whose length the filter is not told.",
    "attitude": "A simulated IMU at 100 Hz: at rest, turned about each axis, tumbled, shaken, "
    "tapped, and passed by a magnet.",
}
_SOURCES = {"attitude": "imu"}


def command(
    which: Annotated[
        Literal["flight", "pendulum", "attitude"], typer.Argument(help="What to simulate.")
    ] = "flight",
    settings: options.Settings = None,
    speed: options.Speed = "1",
    start: options.Start = None,
    end: options.End = None,
    loop: options.Loop = False,
    rate: options.Rate = None,
    publish: options.Publish = DEFAULT_ENDPOINT,
    wait: options.Wait = 0,
    out: options.Out = None,
    view: Annotated[bool, typer.Option(help="Serve the live page, and open it.")] = True,
) -> None:
    """Run the real pipeline on simulated input; no file and no hardware needed."""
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
        view=view,
        browse=True,
    )
    config = options.load_config(which, [f"simulated-{_SOURCES.get(which, which)}:"], settings)
    say(_STORIES[which])
    serve(config, service)
