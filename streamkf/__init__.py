"""streamkf: real-time state estimation, from equations in a short config."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamkf.api.filtering import filter as filter
    from streamkf.api.running import run
    from streamkf.api.tuning import Tuning, tune
    from streamkf.errors import ConfigError, InputError, StreamkfError
    from streamkf.estimate import Estimate
    from streamkf.estimation.estimator import Estimator
    from streamkf.model.loader import load
    from streamkf.model.schema import Config
    from streamkf.sink import Sink
    from streamkf.source import BlockingSource, Sample, Source
    from streamkf.track import Track
    from streamkf.tracks import Tracks
    from streamkf.transport.subscriber import subscribe

__version__ = "0.1.0"
__all__ = [  # `filter` is public too, but `import *` must not hide Python's own
    "BlockingSource",
    "Config",
    "ConfigError",
    "Estimate",
    "Estimator",
    "InputError",
    "Sample",
    "Sink",
    "Source",
    "StreamkfError",
    "Track",
    "Tracks",
    "Tuning",
    "load",
    "run",
    "subscribe",
    "tune",
]

# Each name is imported when first used: a subscriber has no need of CasADi, nor `--help` of NumPy.
_HOMES = {
    "errors": ("ConfigError", "InputError", "StreamkfError"),
    "api.filtering": ("filter",),
    "api.running": ("run",),
    "api.tuning": ("Tuning", "tune"),
    "estimate": ("Estimate",),
    "track": ("Track",),
    "tracks": ("Tracks",),
    "estimation.estimator": ("Estimator",),
    "model.loader": ("load",),
    "model.schema": ("Config",),
    "transport.subscriber": ("subscribe",),
    "sink": ("Sink",),
    "source": ("BlockingSource", "Sample", "Source"),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"streamkf.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'streamkf' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "filter"]
