"""`streamkf keys`."""

from pathlib import Path
from typing import Annotated

import typer

from streamkf.cli.console import say


def command(
    names: Annotated[
        list[Path], typer.Argument(metavar="NAME...", help="One for each service and each client.")
    ],
) -> None:
    """Make CURVE keys, so that only known clients can read or feed a service.

    After `streamkf keys service alice`, start the service with
    `--key service.key_secret --allow alice.key`, and subscribe with
    `--key alice.key_secret --server-key service.key`.
    """
    from streamkf.transport.curve import create_keys

    for name in names:
        public, secret = create_keys(name)
        say(f"Wrote {public}, to hand out, and {secret}, to keep to yourself.")
