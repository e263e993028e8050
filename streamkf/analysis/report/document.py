"""One self-contained HTML file: text that needs no script, and charts by an inlined Plotly."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from streamkf import __version__
from streamkf.charts.assets import SHARED, plotly_script
from streamkf.charts.traces import Chart

_OWN = Path(__file__).parent / "static"
_STYLES = (SHARED / "theme.css", _OWN / "report.css")
# Each after those that it imports.
_MODULES = (
    *(SHARED / f"{name}.js" for name in ("dom", "marks", "charts", "plane")),
    *(SHARED / f"{name}.js" for name in ("solid", "body", "cards")),
    _OWN / "report.js",
)
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"
_LONG = 40  # rows, beyond which a table scrolls


class Verdict(NamedTuple):
    headline: str
    findings: list[str]
    good: bool


class Section(NamedTuple):
    title: str
    introduction: str
    items: Sequence[Chart | str]
    """Charts, and HTML from the functions of this module. Internal charts are folded away."""
    paired: bool = False
    """Whether items go two abreast, where there is room."""


def render(
    title: str,
    subtitle: str,
    verdict: Verdict,
    sections: Sequence[Section],
    marks: Mapping[str, Any] | None = None,
) -> bytes:
    """Return the file. `marks` are the events for its charts against time."""
    charts: list[Chart] = []

    def place(item: Chart | str) -> str:
        if isinstance(item, str):
            return item
        charts.append(item)
        return '<div class="slot"></div>'

    def content(section: Section) -> str:
        own = "".join(place(item) for item in section.items if not _is_internal(item))
        html = f'<div class="stack{" paired" * section.paired}">{own}</div>'
        if internal := "".join(map(place, filter(_is_internal, section.items))):
            html += '<details class="fold"><summary>The filter\'s own states</summary>'
            html += f'<div class="stack">{internal}</div></details>'
        return html

    body = "\n".join(
        f"<section><h2>{escape(section.title)}</h2><p>{_prose(section.introduction)}</p>"
        f"{content(section)}</section>"
        for section in sections
    )
    findings = "".join(f"<li>{_prose(finding)}</li>" for finding in verdict.findings)
    script = re.sub(r"^import .*\n", "", _joined(_MODULES), flags=re.MULTILINE)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)} · streamkf</title>
<link rel="icon" href="data:,">
<style>{_joined(_STYLES)}</style>
</head>
<body>
<header><h1>{escape(title)}</h1><p>{escape(subtitle)}</p></header>
<section id="verdict" class="card{" good" * verdict.good}">
<h2>{escape(verdict.headline)}</h2><ul>{findings}</ul>
</section>
{body}
<footer class="soft">Made by streamkf {__version__}. Drag across a chart to zoom, and double-click
to go back. A long run is thinned for drawing; every figure in the text counts all of it.</footer>
<script id="charts" type="application/json">{_json(charts)}</script>
<script id="marks" type="application/json">{_json(marks)}</script>
<script>{plotly_script().read_text(encoding="utf-8")}</script>
<script type="module">{script}</script>
</body>
</html>
""".encode(errors="replace")


def table(
    title: str,
    heads: Sequence[str],
    rows: Iterable[Sequence[str]],
    note: str = "",
    *,
    copyable: bool = False,
) -> str:
    """Return a card with a table, whose first column is words and whose others are figures."""

    def line(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = [line(row, "td") for row in rows]
    lines = line(heads, "th") * bool(heads) + "".join(body)
    content = f'<div class="scrolls{" long" * (len(body) > _LONG)}"><table>{lines}</table></div>'
    button = '<button class="copy" type="button">Copy</button>' * (copyable and bool(body))
    return _card(title, note, content, button)


def shares(title: str, parts: Mapping[str, float]) -> str:
    """Return a card with one bar, split among up to three labelled parts."""
    bar = legend = ""
    for k, (label, part) in enumerate(parts.items()):
        share, colour = part / (sum(parts.values()) or 1), f"--key:var(--part-{k})"
        text = f"{share:.0%}" if share >= 0.08 else ""
        bar += f'<span style="flex:{share:.5f};{colour}">{text}</span>'
        legend += f'<span class="key" style="{colour}">{escape(label)}</span>'
    return _card(title, "", f'<div class="bar">{bar}</div><div class="legend">{legend}</div>')


def _card(title: str, note: str, content: str, button: str = "") -> str:
    head = f'{button}<h3>{escape(title)}</h3><p class="note">{_prose(note)}</p>'
    return f'<div class="card">{head}{content}</div>'


def _is_internal(item: Chart | str) -> bool:
    return not isinstance(item, str) and bool(item.get("internal"))


def _json(value: object) -> str:
    return json.dumps(value, allow_nan=False).replace("<", "\\u003c")


def _prose(text: str) -> str:
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text))


def _joined(files: Sequence[Path]) -> str:
    return "\n".join(file.read_text(encoding="utf-8") for file in files)
