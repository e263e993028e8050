"""`streamkf sub`."""

import json
from itertools import islice
from typing import Annotated

import typer

from streamkf.cli import options
from streamkf.cli.console import printable, say
from streamkf.transport.topics import DEFAULT_ENDPOINT


def command(
    endpoint: options.Endpoint = DEFAULT_ENDPOINT,
    stream: Annotated[str | None, typer.Option(metavar="NAME", help="Only this stream.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print each whole message.")] = False,
    count: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Stop after N estimates.")
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="When the stream ends, wait for the next run.")
    ] = False,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Print a running service's estimates, one a line, until its stream ends."""
    from streamkf.cli.summary import describe
    from streamkf.transport.subscriber import subscribe

    received = 0
    with subscribe(endpoint, stream, follow=follow, key=key, server_key=server_key) as estimates:
        say(f"Listening to {endpoint}; Ctrl-C stops.")
        try:
            for estimate in islice(estimates, count):
                if as_json:
                    line = json.dumps(estimate.to_message())
                else:
                    units = estimates.status.get(estimate.stream, {}).get("units", {})
                    head = f"{estimate.stream} {estimate.timestamp:.3f} s  {estimate.mode:6}"
                    line = printable(f"{head}  {describe(estimate, units)}")
                print(line, flush=True)
                received += 1
        finally:
            say(f"{received:,} estimates received, {estimates.lost:,} lost.")
