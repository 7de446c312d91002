"""One self-contained HTML page, built from the top down. All text given to it is escaped."""

import base64
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from cosim.analysis.style import render
from cosim.errors import InputError
from cosim.trace.files import check_output, writing


def check_page(path: Path, force: bool) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} does not name a page. End it in .html")
    check_output(path, force)


class Page:
    """`caveats` are shown under the title, before anything that they qualify."""

    def __init__(self, title: str, subtitle: str = "", caveats: Iterable[str] = ()) -> None:
        self._head = {"title": title, "subtitle": subtitle, "caveats": list(caveats)}
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str, level: int = 2) -> None:
        self._add("heading", text=text, level=level)

    def paragraph(self, text: str) -> None:
        self._add("paragraph", text=text)

    def table(
        self, headings: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1
    ) -> None:
        """The first `labels` columns are words, and the rest are numbers."""
        self._add("table", headings=headings, rows=list(rows), labels=labels)

    def figure(self, figure: Figure, title: str, caption: str = "") -> None:
        image = base64.b64encode(render(figure, "svg", dpi=200)).decode()
        self._add("figure", image=image, title=title, caption=caption)

    def code(self, text: str, summary: str | None = None) -> None:
        """With a `summary`, the text is folded away under it."""
        self._add("code", text=text, summary=summary)

    def write(self, path: Path, force: bool) -> Path:
        check_page(path, force)
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("cosim.analysis", "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        html = templates.get_template("page.html.jinja").render(self._head, blocks=self._blocks)
        with writing(path, force) as unfinished:
            unfinished.write_text(html, encoding="utf-8", errors="replace")
        return path

    def _add(self, kind: str, **fields: Any) -> None:
        self._blocks.append({"kind": kind, **fields})
