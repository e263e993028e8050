"""`streamkf export`."""

from pathlib import Path
from typing import Annotated

import typer

from streamkf.cli import options
from streamkf.cli.console import say


def command(
    config: options.ConfigName,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write into.")],
    single: Annotated[
        bool, typer.Option("--single", help="Compute in floats, as a Cortex-M4F does in hardware.")
    ] = False,
    settings: options.Settings = None,
    mappings: options.Mappings = None,
) -> None:
    """Write a KF or EKF as a C99 header and source, to run on a board.

    For example: `streamkf export flight --out firmware/filter`
    """
    from streamkf.analysis.export.files import export

    header, source = export(options.load_config(config, None, settings, mappings), out, single)
    say(f"Wrote {header} and {source}. Give it values in the units that the header names.")
