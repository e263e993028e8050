"""Put together what `run` runs, as a command or as a function."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from streamkf.errors import InputError
from streamkf.estimation.estimator import Estimator
from streamkf.service.checkpoint import Checkpoint
from streamkf.service.drivers import make_sink, refuse_to_overwrite_input
from streamkf.service.feed import Feed
from streamkf.service.pipeline import Pipeline
from streamkf.service.player import pipeline_for
from streamkf.sink import Sink
from streamkf.transport.publisher import Publisher


@dataclass(frozen=True, kw_only=True)
class Service:
    """The options of `run`."""

    publish: str | None
    speed: float | None = 1.0
    start: float | str | None = None
    end: float | str | None = None
    loop: bool = False
    rate: float | None = None
    wait: int = 0
    out: Path | None = None
    record: Path | None = None
    checkpoint: Path | None = None
    view: bool = False
    browse: bool = False
    key: Path | None = None
    allow: Sequence[Path] = ()


def assemble(
    feed: Feed, service: Service, others: Sequence[Sink] = (), tick: float = 0.0
) -> tuple[Pipeline, Publisher | None]:
    """Return the pipeline, and the publisher that it must run within. For `tick`, see `Pacer`."""
    config = feed.config
    if service.record and service.record.suffix.lower() != ".mcap":
        raise InputError(f"--record {service.record}: expected a name that ends in .mcap.")
    paths = [path for path in (service.out, service.record, service.checkpoint) if path]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--out, --record and --checkpoint each need a file of their own.")
    sinks = [*(make_sink(path, config) for path in (service.out, service.record) if path), *others]
    Estimator(config)  # builds the model now: inside the loop, that would hold up Ctrl-C
    publisher = None
    if service.publish is not None:
        lossless = service.speed is None and service.wait > 0
        # The page connects with the service's own key.
        own = [service.key] if service.view and service.key and service.allow else []
        publisher = Publisher(
            service.publish, lossless=lossless, key=service.key, allow=[*service.allow, *own]
        )
        # Subscribers come first, for latency, unless a stop could catch us waiting for them.
        sinks.insert(len(sinks) if lossless else 0, publisher.sink(config.name))
    if service.checkpoint:
        refuse_to_overwrite_input(service.checkpoint, config)
        sinks.append(Checkpoint(service.checkpoint, config))
    pipeline = pipeline_for(
        feed,
        sinks,
        service.start,
        service.end,
        loop=service.loop,
        steered=service.view,
        speed=service.speed,
        tick=tick if service.speed else 0.0,
        rate=service.rate,
    )
    return pipeline, publisher
