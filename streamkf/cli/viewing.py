"""The live page beside a running service, and its commands to that service."""

import asyncio
import json
import logging
import subprocess
import sys
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import IO

from streamkf.cli.browser import APART, announce
from streamkf.service.pipeline import Pipeline
from streamkf.service.player import Player
from streamkf.service.steering import Command

log = logging.getLogger(__name__)

_START = 20.0  # seconds that the page's process may take to come up
_HURRIED, _PATIENT = 0.7, 8.0  # seconds left to it at a stop, and at the run's own end


@asynccontextmanager
async def page_beside(
    endpoint: str, pipeline: Pipeline, *, open_browser: bool, key: Path | None = None
) -> AsyncIterator[None]:
    """Serve the page of the service at `endpoint`, which is bound already.

    The page has a process of its own, so it cannot slow the filter. That process lives while its
    standard input is open, and so never outlives this one. `key` is the service's own secret key.
    If the pipeline is a player, the page steers it.
    """
    target = endpoint.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
    command = [sys.executable, "-P", "-m", "streamkf.view", target, *([str(key)] if key else [])]
    page = subprocess.Popen(  # noqa: ASYNC220, as asyncio's own needs another loop on Windows
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, **APART
    )
    assert page.stdin and page.stdout
    patience = _HURRIED
    try:
        address = ""
        with suppress(TimeoutError, OSError):
            await asyncio.to_thread(page.stdin.write, _programme(pipeline))
            line = await asyncio.wait_for(asyncio.to_thread(page.stdout.readline), _START)
            address = line.decode().strip()
        if not address:
            log.warning("The live page did not start; carrying on without it.")
        elif isinstance(pipeline, Player):
            arguments = page.stdout, pipeline, asyncio.get_running_loop()
            threading.Thread(target=_relay, args=arguments, daemon=True).start()
        opened = bool(address) and announce(address, open_browser=open_browser)
        yield
        patience = _PATIENT
        if opened:  # a short run can be over before the browser is up
            with suppress(OSError):
                page.stdin.write(b"a browser is on its way")
    finally:
        page.stdin.close()
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(_exit_of(page), patience)
        finally:
            page.kill()
            page.wait()
            page.stdout.close()


def _programme(pipeline: Pipeline) -> bytes:
    """Return the first line for the page, which is empty if there is nothing to steer."""
    if not (isinstance(pipeline, Player) and pipeline.feed.can_rewind):
        return b"\n"
    config = pipeline.feed.config
    line = json.dumps({"tables": config.as_dict(), "folder": config.folder}, default=str)
    return f"{line}\n".encode()


def _relay(lines: IO[bytes], player: Player, loop: asyncio.AbstractEventLoop) -> None:
    with suppress(OSError, ValueError, RuntimeError):  # the page or the loop has gone
        for line in lines:
            loop.call_soon_threadsafe(_obey, player, Command.model_validate_json(line))


def _obey(player: Player, command: Command) -> None:
    if command.paused is not None:
        player.pause(command.paused)
    if command.speed is not None:
        player.set_speed(None if command.speed == "max" else command.speed)
    if command.seek is not None:
        player.seek(command.seek)


async def _exit_of(process: "subprocess.Popen[bytes]") -> None:
    while process.poll() is None:
        await asyncio.sleep(0.01)
