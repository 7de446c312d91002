"""One self-contained HTML page, built from the top down. All text given to it is escaped."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from cosim.analysis.charts.content import Chart
from cosim.analysis.charts.packing import Packed, thin_to_fit
from cosim.analysis.charts.script import assets
from cosim.analysis.style import render
from cosim.errors import InputError
from cosim.trace.files import check_output, writing

MOST_IMAGE_BYTES = 1_500_000
"""Of all fixed figures in one page, as text. Beyond it, the largest become pixels."""
_FORMS = (("svg", 200), ("webp", 150), ("webp", 100))
"""A format and its dots per inch, from the best to the smallest."""
_MOST_PIXELS = 16_000
"""Along one side. WebP allows no more."""
_MEDIA_TYPES = {"svg": "image/svg+xml", "webp": "image/webp"}


def check_page(path: Path, force: bool) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} does not name a page. End it in .html")
    check_output(path, force)


class _Image:
    """A figure as a data URL. `forms` are those that are left to try."""

    def __init__(self, figure: Figure) -> None:
        self._figure, self.forms = figure, list(_FORMS)
        self.source = self._next_form()

    def shrink(self) -> None:
        self.source = min(self.source, self._next_form(), key=len)

    def _next_form(self) -> str:
        kind, dpi = self.forms.pop(0)
        dpi = min(dpi, int(_MOST_PIXELS / max(self._figure.get_size_inches())))
        content = base64.b64encode(render(self._figure, kind, dpi=dpi)).decode()
        return f"data:{_MEDIA_TYPES[kind]};base64,{content}"


def _shrink_to_fit(images: list[_Image]) -> None:
    while sum(len(image.source) for image in images) > MOST_IMAGE_BYTES:
        if not (left := [image for image in images if image.forms]):
            return
        max(left, key=lambda image: len(image.source)).shrink()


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

    def figure(
        self, figure: Figure, title: str, caption: str = "", charts: Iterable[Chart] = ()
    ) -> None:
        """Where scripts run, the `charts` take its place. They must be added within `along`."""
        packed = [Packed(chart) for chart in charts]
        self._add("figure", image=_Image(figure), title=title, caption=caption, charts=packed)

    @contextmanager
    def along(self, timeline: dict[str, Any]) -> Iterator[None]:
        """The charts that are added within share one window of time and one choice of runs."""
        self._add("timeline", timeline=timeline)
        yield
        self._add("end of timeline")

    def code(self, text: str, summary: str | None = None) -> None:
        """With a `summary`, the text is folded away under it."""
        self._add("code", text=text, summary=summary)

    def write(self, path: Path, force: bool) -> Path:
        check_page(path, force)
        figures = [block for block in self._blocks if block["kind"] == "figure"]
        charts = [chart for figure in figures for chart in figure["charts"]]
        _shrink_to_fit([figure["image"] for figure in figures])
        thin_to_fit(charts)
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("cosim.analysis", "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        html = templates.get_template("page.html.jinja").render(
            self._head, blocks=self._blocks, assets=assets() if charts else None
        )
        with writing(path, force) as unfinished:
            unfinished.write_text(html, encoding="utf-8", errors="replace")
        return path

    def _add(self, kind: str, **fields: Any) -> None:
        self._blocks.append({"kind": kind, **fields})
