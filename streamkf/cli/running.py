"""Run a pipeline for a person: a live line while it goes, a summary when it ends."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamkf.cli.console import on_terminal, printable, say
from streamkf.cli.stopping import run_until_stopped
from streamkf.cli.summary import status_line, summary
from streamkf.cli.viewing import page_beside
from streamkf.errors import InputError
from streamkf.estimation.estimator import Estimator
from streamkf.model.schema import Config
from streamkf.service.checkpoint import Checkpoint
from streamkf.service.drivers import make_sink, refuse_to_overwrite_input
from streamkf.service.feed import Feed
from streamkf.service.pipeline import Pipeline
from streamkf.transport.publisher import Publisher

_REFRESH = 0.25  # seconds


@dataclass(frozen=True, kw_only=True)
class Service:
    """The options of `run`."""

    publish: str
    speed: float | None = 1.0
    wait: int = 0
    out: Path | None = None
    record: Path | None = None
    checkpoint: Path | None = None
    view: bool = False
    browse: bool = False
    key: Path | None = None
    allow: Sequence[Path] = ()


def serve(config: Config, service: Service) -> dict[str, Any]:
    """Read, estimate and publish, until the sources end or a stop. Return the outcome."""
    if service.record and service.record.suffix.lower() != ".mcap":
        raise InputError(f"--record {service.record}: expected a name that ends in .mcap.")
    paths = [path for path in (service.out, service.record, service.checkpoint) if path]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--out, --record and --checkpoint each need a file of their own.")
    files = [make_sink(path, config) for path in (service.out, service.record) if path]
    Estimator(config)  # builds the model now: inside the loop, that would hold up Ctrl-C
    lossless = service.speed is None and service.wait > 0
    # The page connects with the service's own key.
    own = [service.key] if service.view and service.key and service.allow else []
    publisher = Publisher(
        service.publish, lossless=lossless, key=service.key, allow=[*service.allow, *own]
    )
    # Subscribers come first, for latency, unless a stop could catch us waiting for them.
    topics = publisher.sink(config.name)
    sinks = [*files, topics] if lossless else [topics, *files]
    if service.checkpoint:
        refuse_to_overwrite_input(service.checkpoint, config)
        sinks.append(Checkpoint(service.checkpoint, config))
    pipeline = Pipeline(Feed(config), sinks, speed=service.speed)
    run_until_stopped(_serve(pipeline, publisher, service))
    return pipeline.outcome()


async def _serve(pipeline: Pipeline, publisher: Publisher, service: Service) -> None:
    name = pipeline.feed.config.name
    async with publisher, AsyncExitStack() as stack:

        async def ready() -> None:
            say(f"Publishing '{name}' on {publisher.endpoint}; Ctrl-C stops.")
            if service.view:
                page = page_beside(publisher.endpoint, open_browser=service.browse, key=service.key)
                await stack.enter_async_context(page)
            if service.wait:
                say(f"Waiting for {service.wait} subscriber{'s' * (service.wait > 1)}.")
                await publisher.wait_for(service.wait, name)

        await watch(pipeline, ready)


async def watch(pipeline: Pipeline, ready: Callable[[], Awaitable[None]] | None = None) -> None:
    """Run a pipeline, and account for it however it ends."""
    began: float | None = None

    async def begin() -> None:
        nonlocal began
        if guesses := _guesses(pipeline.feed):
            say(f"Reading {guesses}.")
        if ready is not None:
            await ready()
        began = time.monotonic()

    try:
        async with _status_line(pipeline):
            await pipeline.run(begin)
    finally:
        if began is not None:
            say("\n".join(summary(pipeline, pipeline.outcome(), time.monotonic() - began)))


def _guesses(feed: Feed) -> str:
    """Name the columns that were taken for a channel of another name, so that a wrong one shows."""
    matches = [match for source in feed.channels.matches for match in source]
    return ", ".join(f"{m.channel} from '{m.column}'" for m in matches if m.channel != m.column)


@asynccontextmanager
async def _status_line(pipeline: Pipeline) -> AsyncIterator[None]:
    if not on_terminal():
        yield
        return
    from streamkf.cli.terminal import live_line

    async def refresh() -> None:
        while True:
            await asyncio.sleep(_REFRESH)
            known = [s.progress for s in pipeline.feed.sources if s.progress is not None]
            text = status_line(pipeline.status(), pipeline.streams.latest)
            show(printable(text), min(known, default=None))

    with live_line() as show:
        task = asyncio.create_task(refresh())
        try:
            yield
        finally:
            task.cancel()
