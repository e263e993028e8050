"""Run a coroutine for a caller that waits, whether or not its own thread has a loop running."""

import asyncio
import threading
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

Result = TypeVar("Result")

_POLL = 0.05  # seconds; on Windows, Ctrl-C does not interrupt a wait


def run_to_end(work: Coroutine[Any, Any, Result]) -> Result:
    """Return the result. A KeyboardInterrupt cancels the work, and is raised once that has ended.

    The loop has a thread of its own: a notebook's is taken, and `asyncio.run` handles signals.
    """
    loop, has_ended = asyncio.SelectorEventLoop(), threading.Event()
    task = loop.create_task(work)

    def run() -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: loop) as runner:
                runner.run(asyncio.wait([task]))
        finally:
            has_ended.set()

    def wait() -> None:
        while not has_ended.wait(_POLL):
            pass

    thread = threading.Thread(target=run, name="streamkf", daemon=True)
    try:
        thread.start()
        wait()
    except BaseException:
        with suppress(RuntimeError):  # the loop has just closed
            loop.call_soon_threadsafe(task.cancel)
        if thread.is_alive():
            wait()
        raise
    return task.result()
