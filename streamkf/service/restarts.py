"""Drivers that break: say so in words, and keep a live source going."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import aclosing, contextmanager, suppress
from pathlib import Path
from traceback import extract_tb

from streamkf.errors import InputError, StreamkfError
from streamkf.source import Source
from streamkf.timing.merge import Batches

log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0  # seconds


def reason(error: Exception) -> str:
    """Return a failure in words. One that is not of our own making is named, and placed."""
    if isinstance(error, StreamkfError):
        return str(error)
    places = [f" ({Path(at.filename).name}:{at.lineno})" for at in extract_tb(error.__traceback__)]
    return f"{type(error).__name__}: {error}{''.join(places[-1:])}"


@contextmanager
def blaming(source: Source) -> Iterator[None]:
    """Turn whatever a driver raises into an error of ours."""
    try:
        yield
    except StreamkfError:
        raise
    except Exception as error:
        raise StreamkfError(f"{source.uri}: the driver failed: {reason(error)}") from error


async def restarting(source: Source, renew: Callable[[], Source]) -> Batches:
    """Yield an open source's batches, and after each failure those of a new one.

    An `InputError` while reading is final: it is the user's to mend, and would only come again.
    The last source is left for the caller to close.
    """
    original, wanted, pause = source, source.wanted, _FIRST_PAUSE
    while True:
        is_open = source is original
        try:
            if not is_open:
                await source.open()
                source.wanted, is_open = wanted, True
            async with aclosing(source.batches()) as batches:
                async for batch in batches:
                    pause = _FIRST_PAUSE
                    yield batch
            return
        except Exception as error:
            if is_open and isinstance(error, InputError):
                raise
            source.phase, source.note = "stale", reason(error)
            log.warning("%s failed; the next try is in %g s: %s", source.uri, pause, source.note)
        with suppress(Exception):  # it is broken, or half open
            await source.close()
        await asyncio.sleep(pause)
        pause, counters = min(2 * pause, _LONGEST_PAUSE), source.counters + Counter(restarts=1)
        source = renew()
        source.counters = counters
