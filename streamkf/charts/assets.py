"""Where the scripts and styles are that page and report share."""

from importlib.metadata import distribution
from pathlib import Path

SHARED = Path(__file__).parent / "static"


def plotly_script() -> Path:
    """Return plotly.js as the Python package ships it, without importing that package."""
    return Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))
