"""`streamkf board`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from streamkf.cli.console import say
from streamkf.plugins import registered


def command(
    device: Annotated[
        Literal["text", "witmotion", "nmea", "mavlink", "zero-g-feed"],
        typer.Argument(help="The board's protocol, or the parabolic aircraft's feed."),
    ] = "text",
    link: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="A name for the port that stays the same on each run."),
    ] = None,
    port: Annotated[
        int, typer.Option(metavar="N", min=1, max=65535, help="The UDP port, for `zero-g-feed`.")
    ] = 3131,
    imu: Annotated[
        bool, typer.Option("--imu", help="Be a 9-axis IMU turned by hand, instead of a rocket.")
    ] = False,
) -> None:
    """Simulate a sensor board, to try live sources with no hardware.

    It prints the SOURCE to read, and sends until you stop it.
    """

    def ready(source: str) -> None:
        print(source, flush=True)
        preset = device if device == "zero-g-feed" else "attitude" if imu else "rocket"
        say(f"Sending simulated data; Ctrl-C stops. Read it with: streamkf run {preset} {source}")

    registered("streamkf.simulators")["board"].load()(device, link, port, ready, imu=imu)
