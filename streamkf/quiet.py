"""Trial runs of a filter or a source, whose warnings are not the user's concern."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

_levels: list[int] = []  # one for each trial under way; tasks need not end theirs in order


@contextmanager
def quietly() -> Iterator[None]:
    _levels.append(logging.root.manager.disable)
    logging.disable(max(logging.WARNING, _levels[0]))
    try:
        yield
    finally:
        if len(_levels) == 1:
            logging.disable(_levels[0])
        _levels.pop()
