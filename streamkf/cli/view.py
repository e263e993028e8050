"""`streamkf view`."""

from typing import Annotated

import typer

from streamkf.cli import options
from streamkf.cli.console import on_terminal, say
from streamkf.transport.topics import DEFAULT_ENDPOINT


def command(
    endpoint: options.Endpoint = DEFAULT_ENDPOINT,
    port: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            max=65535,
            help="The page's port: 9880, or any free one, if not given.",
        ),
    ] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Watch a service in the browser, on this host or another. The service may start later."""
    import asyncio

    from streamkf.cli.browser import announce
    from streamkf.cli.stopping import run_until_stopped
    from streamkf.view.listener import Listener
    from streamkf.view.server import Page

    async def serve() -> None:
        page = Page(Listener(endpoint, key=key, server_key=server_key))
        async with page.served(port):
            announce(page.address, open_browser=on_terminal())
            say(f"Listening to {endpoint}; Ctrl-C stops.")
            await asyncio.Event().wait()

    run_until_stopped(serve())
