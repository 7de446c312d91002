"""The look of every figure: size, colours, text and saving. Nothing here touches pyplot.

Draw inside `styled()`, on a `new_figure()`, and pass users' words through `plain`.
"""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from cosim.errors import InputError
from cosim.trace.files import check_output, writing

WIDTH_IN = 7.0
"""Two columns of a journal page."""
INK, GREY, PALE = "#222222", "#8a8a8a", "#e4e4e4"
PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),  # Okabe and Ito's.
    *("#332288", "#882255", "#999933", "#44AA99"),  # Paul Tol's.
)
MARKERS = "osD^vP<>X*"
MOST_AREAS = 8
"""More areas than this cannot be told apart in a key."""
_WEIGHTS = 1.2, 1.6, 4.0
"""Of lines that share a panel: the last one's, what each earlier one adds, and the greatest."""
_DASHES = ("-", "--", ":", "-.")
_LEGEND_LETTERS = 100
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}
_RC = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titlepad": 4,
    "figure.labelsize": 9,
    "figure.titlesize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": PALE,
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.0,
    "lines.markersize": 5,
    "path.simplify": False,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # Embedded TrueType: publishers refuse Type 3.
    "svg.hashsalt": "cosim",
}


class Look(NamedTuple):
    """Keywords of `Axes.plot`. Dashes and markers tell apart what colours alone cannot."""

    color: str
    linestyle: str
    marker: str


def looks(labels: Iterable[str]) -> dict[str, Look]:
    """A look for each label, by its place in the order. The uncontrolled run, "none", is grey."""
    found, number = {}, 0
    for label in dict.fromkeys(labels):
        if label == "none":
            found[label] = Look(GREY, "-", "h")
            continue
        lap, place = divmod(number, len(PALETTE))
        marker = MARKERS[number % len(MARKERS)]
        found[label] = Look(PALETTE[place], _DASHES[lap % len(_DASHES)], marker)
        number += 1
    return found


def weights(labels: Sequence[str]) -> dict[str, float]:
    """A factor on the width of each run's line, for runs that are drawn over each other in order.

    Each is thinner than the one beneath it, which so shows on both sides where they agree.
    """
    if len(labels) < 2:
        return dict.fromkeys(labels, 1.0)
    least, step, most = _WEIGHTS
    step = min(step, (most - least) / (len(labels) - 1))
    return {label: round(least + step * above, 2) for above, label in enumerate(reversed(labels))}


def area_colors(count: int) -> list[str]:
    """From a scale that no controller uses, dark at the head. Beyond MOST_AREAS they repeat."""
    shades = min(count, MOST_AREAS)
    scale = matplotlib.colormaps["viridis"]
    return [to_hex(scale(0.88 * (n % shades) / max(1, shades - 1))) for n in range(count)]


def styled() -> AbstractContextManager[None]:
    """Our settings in place of the user's, until the end of the `with`."""
    return matplotlib.style.context(["default", _RC])


class StyledFigure(Figure):
    """Keeps its look when the user saves it, and shows itself in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with styled():
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=120)


def new_figure(height_in: float = 3.0) -> Figure:
    return StyledFigure(figsize=(WIDTH_IN, height_in), layout="constrained")


def plain(text: str, longest: int = 60) -> str:
    """Text that Matplotlib shows as written, on one line, cut in the middle if it is too long."""
    text = " ".join(str(text).split())
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[-((longest - 1) // 2) :]}"
    return text.replace("$", r"\$")


def legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    """A key above the axes, in as many columns as fit. The figure grows to make room for it."""
    if not entries:
        return
    labels = [plain(label) for label in entries]
    columns = max(1, _LEGEND_LETTERS // (max(map(len, labels)) + 8))
    rows = -(-len(labels) // columns)
    # The labels are set afterwards, since some versions leave out those that start with "_".
    key = figure.legend(
        list(entries.values()),
        ["-"] * len(labels),
        loc="outside upper center",
        ncols=-(-len(labels) // rows),
    )
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set_text(label)
    for line in key.get_lines():
        line.set_linewidth(1.6)
    figure.set_figheight(figure.get_figheight() + 0.18 * rows)


def log_with_zero(axes: Axes, smallest: float, largest: float) -> None:
    """A vertical scale that shows zero, and is logarithmic from about `smallest` to `largest`."""
    if not largest > 0:
        axes.set_ylim(-0.03, 1)
        return
    knee = 10.0 ** math.floor(math.log10(smallest))
    axes.set_yscale("symlog", linthresh=knee, linscale=0.7)
    axes.set_ylim(-0.1 * knee, max(2 * largest, 10 * knee))


def render(figure: Figure, kind: str, **keywords: Any) -> bytes:
    """The figure as "pdf", "svg", "png" or "webp". It gives the same bytes on any day."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, metadata=_UNDATED.get(kind), **keywords)
    return buffer.getvalue()


def check_image(path: Path, force: bool) -> None:
    if path.suffix[1:].lower() not in _UNDATED:
        raise InputError(f"{path} names no format for a figure. End it in .pdf, .svg or .png")
    check_output(path, force)


def save(figure: Figure, path: Path, force: bool) -> None:
    check_image(path, force)
    with writing(path, force) as unfinished:
        unfinished.write_bytes(render(figure, path.suffix[1:].lower()))
