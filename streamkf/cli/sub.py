"""`streamkf sub`."""

import json
from itertools import islice
from typing import Annotated, Any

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
    events: Annotated[
        bool, typer.Option("--events", help="With --json, print the events' messages too.")
    ] = False,
    newest: Annotated[
        bool, typer.Option("--newest", help="Skip to the newest estimate, rather than fall behind.")
    ] = False,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Print a running service's estimates and events, one a line, until its stream ends."""
    from streamkf.cli.summary import describe
    from streamkf.transport.subscriber import subscribe

    def tell(event: dict[str, Any]) -> None:
        line = printable(f"{event['stream']} {event['timestamp']:.3f} s  event   {event['name']}")
        if as_json and not events:
            say(line)  # a program may take each line of the output for an estimate
        else:
            print(json.dumps(event) if as_json else line, flush=True)

    received = 0
    with subscribe(
        endpoint,
        stream,
        follow=follow,
        key=key,
        server_key=server_key,
        on_event=tell,
        newest=newest,
    ) as estimates:
        say(f"Listening to {endpoint}; Ctrl-C stops.")
        try:
            for estimate in islice(estimates, count):
                if as_json:
                    line = json.dumps(estimate.to_message())
                else:
                    status = estimates.status.get(estimate.stream, {})
                    head = f"{estimate.stream} {estimate.timestamp:.3f} s  {estimate.mode:6}"
                    line = printable(f"{head}  {describe(estimate, status)}")
                print(line, flush=True)
                received += 1
        finally:
            say(f"{received:,} estimates received, {estimates.lost:,} lost.")
