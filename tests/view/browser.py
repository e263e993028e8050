"""Headless Chromium, for the tests of the page and of the reports."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
]
HOSTILE = "<img src=x onerror=document.title='owned'><b>%{y}"
"""Markup for the browser and for Plotly, with no slash, so that it can name a stream too."""


# For one module only: while Playwright runs, no asyncio test can.
@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, _NAMES)), None)
    if path is None:
        pytest.skip("there is no Chromium on PATH, so the browser tests do not run")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_OFFLINE)


@pytest.fixture
def tab(browser):
    """A tab whose console must stay free of errors, and which may ask only its own server."""
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        tab, errors, asked = context.new_page(), [], []
        tab.set_default_timeout(60_000)
        tab.on("pageerror", lambda error: errors.append(error.stack))
        tab.on("console", lambda message: message.type == "error" and errors.append(message.text))
        tab.on("request", lambda request: asked.append(request.url))
        yield tab
    assert errors == []
    own = ("file:", "http://127.0.0.1:", "blob:", "data:")
    assert [url for url in asked if not url.startswith(own)] == []


def marked_times(tab, chart):
    """Return where a chart's event lines stand, read against its own axis."""
    return tab.locator(f'[data-chart="{chart}"] .js-plotly-plot').evaluate(
        """(plot) => {
            const { left, width } = plot.querySelector(".nsewdrag").getBoundingClientRect();
            const [start, stop] = plot.layout.xaxis.range;
            return [...plot.querySelectorAll(".marks .line")]
                .map((line) => (line.getBoundingClientRect().left - left) / width)
                .map((share) => start + share * (stop - start));
        }"""
    )


def drag(tab, chart, start, stop):
    """Drag across a chart between two of its times. With both the same, just point there."""
    plot = tab.locator(f'[data-chart="{chart}"] .js-plotly-plot')
    plot.scroll_into_view_if_needed()
    first, last = plot.evaluate("plot => plot.layout.xaxis.range")
    box = plot.locator(".nsewdrag").first.bounding_box()
    left, right = (box["x"] + box["width"] * (t - first) / (last - first) for t in (start, stop))
    tab.mouse.move(left, box["y"] + 30)
    if start != stop:
        tab.mouse.down()
        tab.mouse.move(right, box["y"] + 30, steps=2)
        tab.mouse.up()


def drawn(tab, chart, name):
    """Return x and y of the first trace with this name, as Plotly has it."""
    plot = tab.locator(f'[data-chart="{chart}"] .js-plotly-plot')
    return plot.evaluate(
        """(plot, name) => {
            const { x, y } = plot.data.find((trace) => trace.name === name);
            return [Array.from(x), Array.from(y)];
        }""",
        name,
    )
