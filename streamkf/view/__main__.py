"""The page's own process, beside a service: `python -m streamkf.view ENDPOINT [KEY]`.

It prints its address once it is subscribed, and serves until its standard input closes. If
anything was written there, a browser is on its way, and is waited for a little longer.
"""

import asyncio
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from streamkf.transport.topics import WATCH
from streamkf.view.listener import Listener
from streamkf.view.server import Page

_CONNECTING, _BROWSER = 2.0, 6.0  # seconds
_GRANT = 0.1  # seconds for the service to grant our subscription
_LAST_WORDS = 1.5  # seconds to read on towards the end, while the service lives


async def _serve(endpoint: str, key: str | None = None) -> None:
    listener = Listener(endpoint, WATCH, key, key)
    page = Page(listener)
    async with page.served(None):
        await _until(lambda: listener.link != "down", _CONNECTING)
        await asyncio.sleep(_GRANT)
        with suppress(OSError):  # the service has gone already
            os.write(sys.stdout.fileno(), f"{page.address}\n".encode())
        if await asyncio.to_thread(sys.stdin.buffer.read):
            await _until(lambda: page.visited, _BROWSER)
        await _until(lambda: listener.streams.all_ended or listener.link != "up", _LAST_WORDS)


async def _until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.005)


if __name__ == "__main__":
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(_serve(*sys.argv[1:]))
    os._exit(0)  # the service is waiting, and unloading the libraries takes a while
