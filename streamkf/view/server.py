"""The web server: files for the page, and two WebSockets that answer when they are asked.

A browser asks for the next frame or picture once it has drawn the last, so a slow one makes
nothing pile up.
"""

import asyncio
import errno
import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path

from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from streamkf.charts.assets import SHARED, plotly_script
from streamkf.errors import InputError
from streamkf.service.steering import Command
from streamkf.view.frames import Wish, frame
from streamkf.view.listener import Listener
from streamkf.view.timeline import Timeline

DEFAULT_PORT = 9880

_LOCAL = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
# Stated here, since the registry of Windows may call a script plain text.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' blob: data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_LONGEST_WISH = 4096  # bytes
_FAREWELL = 0.1  # seconds for a browser to take its last frame


class Page:
    """The page of one listener. With a time line, it steers the service."""

    def __init__(self, listener: Listener, timeline: Timeline | None = None) -> None:
        self.listener, self._timeline = listener, timeline
        self.address = ""
        self.visited = False
        """Whether a browser has ever asked for a frame."""
        self._wishes: dict[web.WebSocketResponse, Wish] = {}
        own = Path(__file__).parent / "static"
        self._files = {file.name: file for folder in (own, SHARED) for file in folder.iterdir()}
        self._files |= {"": own / "index.html", "plotly.min.js": plotly_script()}

    @asynccontextmanager
    async def served(self, port: int | None) -> AsyncIterator[None]:
        """Listen and serve, on loopback. With no port: the usual one, or any that is free."""
        app = web.Application(middlewares=[_refuse_strangers], client_max_size=_LONGEST_WISH)
        app.router.add_get("/frames", self._frames)
        app.router.add_get("/pictures", self._pictures)
        app.router.add_post("/steer", self._steer)
        app.router.add_get("/{name:[^/]*}", self._file)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.02)
        with closing(self.listener):
            await runner.setup()
            listening = asyncio.create_task(self.listener.run())
            try:
                await _bind(runner, port)
                self.address = f"http://127.0.0.1:{runner.addresses[0][1]}/"
                yield
            finally:
                listening.cancel()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._send_last_frames(), _FAREWELL)
                await runner.cleanup()

    async def _file(self, request: web.Request) -> web.StreamResponse:
        if (file := self._files.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        kind = f"{_TYPES.get(file.suffix, 'text/plain')}; charset=utf-8"
        return web.FileResponse(file, headers=_HEADERS | {"Content-Type": kind})

    async def _frames(self, request: web.Request) -> web.StreamResponse:
        browser = await _accept(request)
        try:
            with suppress(ConnectionError, ValidationError):
                while (message := await browser.receive()).type == WSMsgType.TEXT:
                    self._wishes[browser] = wish = Wish.model_validate_json(message.data)
                    if self._timeline and not self.visited:  # not before: it costs a whole run
                        self._timeline.look()
                    await browser.send_json(frame(self.listener, wish, self._timeline))
                    self.visited = True
        finally:
            self._wishes.pop(browser, None)
        return browser

    async def _steer(self, request: web.Request) -> web.StreamResponse:
        """A browser names the origin of every POST, so one with none is not from this page."""
        if self._timeline is None or "Origin" not in request.headers:
            raise web.HTTPForbidden(text="Only a replay's own page can steer it.")
        try:
            self._timeline.send(Command.model_validate_json(await request.read()))
        except ValidationError:
            raise web.HTTPBadRequest(text="Expected `paused`, `speed` or `seek`.") from None
        return web.Response(status=204)

    async def _pictures(self, request: web.Request) -> web.StreamResponse:
        """Send a stream's pictures. The service encodes them only while such a socket is open."""
        if (stream := request.query.get("stream")) not in self.listener.streams.heard:
            raise web.HTTPNotFound
        assert stream is not None
        browser, asked = await _accept(request), asyncio.Event()

        async def answer() -> None:
            with suppress(ConnectionError):
                while await asked.wait():
                    asked.clear()
                    await browser.send_bytes(await newest.get())

        with self.listener.pictures(stream) as newest:
            answering = asyncio.create_task(answer())
            try:
                async for _ in browser:
                    asked.set()
            finally:
                answering.cancel()
        return browser

    async def _send_last_frames(self) -> None:
        """Leave each browser with the end of the story, even one in a hidden tab."""
        last = [
            (browser, frame(self.listener, wish.model_copy(update={"charts": True, "zoom": None})))
            for browser, wish in self._wishes.items()
        ]

        await asyncio.gather(*(b.send_json(shown) for b, shown in last), return_exceptions=True)
        await asyncio.gather(*(b.close() for b, _ in last), return_exceptions=True)


@web.middleware
async def _refuse_strangers(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Keep out other sites that are open in the user's browser, also under a rebound name."""
    host = request.headers.get("Host", "")
    if not _LOCAL.fullmatch(host) or request.headers.get("Origin") not in (None, f"http://{host}"):
        raise web.HTTPForbidden(text="This page is served only to its own address.")
    return await handler(request)


async def _accept(request: web.Request) -> web.WebSocketResponse:
    browser = web.WebSocketResponse(max_msg_size=_LONGEST_WISH, compress=False, heartbeat=20)
    await browser.prepare(request)
    return browser


async def _bind(runner: web.AppRunner, port: int | None) -> None:
    try:
        await web.TCPSite(runner, "127.0.0.1", DEFAULT_PORT if port is None else port).start()
    except OSError as error:
        if port is None:
            await _bind(runner, 0)
            return
        in_use = error.errno == errno.EADDRINUSE
        problem = "the port is in use" if in_use else os.strerror(error.errno or 0)
        raise InputError(f"--port {port}: {problem}. Choose another, or leave it out.") from None
