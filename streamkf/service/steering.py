"""What a service and its own page's process say to each other, a line of JSON at a time.

It goes through that process's standard input and output, which nothing else can reach.
"""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, FiniteFloat, StrictBool

from streamkf.model.schema import Table


class Command(Table):
    """From the page."""

    paused: StrictBool | None = None
    speed: Annotated[FiniteFloat, Field(ge=1e-3)] | Literal["max"] | None = None
    seek: FiniteFloat | None = None


class Programme(Table):
    """To the page: what is being played, so that it can look through it for its time line."""

    tables: dict[str, Any]
    folder: Path
