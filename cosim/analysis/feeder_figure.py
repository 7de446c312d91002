"""A drawing of the feeder: its areas, and each run's worst voltages and most loaded branches."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cosim.analysis import style
from cosim.analysis.style import Look
from cosim.analysis.view import View
from cosim.physics.feeder import Feeder
from cosim.physics.limits import voltage_limits
from cosim.physics.loading import rated_phases
from cosim.physics.topology import BusTree
from cosim.trace.reader import open_trace

MANY_BUSES = 1000
"""Beyond this, dots and branches are pixels even in a PDF or SVG, to keep it quick to open."""
LETTERS_ACROSS = 81
"""Of titles, across the whole figure."""
_CIRCLED = " (circled)"
OVERLOAD_COLOR = "#E69F00"
MARKED_SHARE, ALL_MARKED_SHARE = 0.1, 0.5
"""Of the drawing's width: the least length of a marked branch, and the most that all may gain."""
_OPEN: dict[str, Any] = {"color": style.GREY, "linestyle": (0, (1, 3)), "linewidth": 1}
_RING: dict[str, Any] = {
    "marker": "o",
    "markersize": 11,
    "fillstyle": "none",
    "color": style.INK,
    "linestyle": "none",
}


def feeder(view: View, looks: Mapping[str, Look]) -> Figure:
    limits, limit_pu = view.limits, view.limits.loading_pu or 1.0
    loadings = {label: _loadings(view, label) for label in view.controllers}
    marked = {
        branch
        for own in loadings.values()
        for branch in [*_overloaded(own, limit_pu), *([_most_loaded(own)] if own else [])]
    }
    drawing = _Drawing(view.feeder, sorted(marked))
    low, high = voltage_limits(limits, view.feeder)
    view, span = _settled(view)
    worst = {label: _worst_voltages(view, label, (low + high) / 2) for label in view.controllers}
    middle, margin = (
        (limits.v_min_pu + limits.v_max_pu) / 2,
        (limits.v_max_pu - limits.v_min_pu) / 2,
    )
    reach = np.nanmax([margin, *(np.fmax.reduce(abs(v - middle)) for v in worst.values())])
    colors = ScalarMappable(Normalize(middle - 1.05 * reach, middle + 1.05 * reach), "RdBu_r")

    count = 1 + len(worst)
    columns = 2 if count in (2, 4) else 3
    rows, letters = -(-count // columns), LETTERS_ACROSS // columns
    figure = style.new_figure(0.6 + rows * (0.6 + drawing.aspect * style.WIDTH_IN / columns))
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    key = drawing.areas(panels[0])
    for axes, (label, voltage) in zip(panels[1:], worst.items(), strict=True):
        findings = [drawing.voltages(axes, voltage, low, high, colors)]
        if loadings[label]:
            findings.append(drawing.loading(axes, loadings[label], limit_pu))
        lines = [style.plain(view.title(label), letters)]
        lines += [value + style.plain(name, letters - len(value)) for value, name in findings]
        lines[1] += _CIRCLED * bool(findings[0][1] and len(lines[1] + _CIRCLED) <= letters)
        axes.set_title("\n".join(lines))
    key["outside the limits"] = _symbol("o", "none")
    key["worst voltage"] = Line2D([], [], **_RING)
    if any(loadings.values()):
        key["most loaded branch"] = Line2D([], [], color=style.INK)
    if any(max(own.values(), default=0) > limit_pu for own in loadings.values()):
        key["overloaded"] = Line2D([], [], color=OVERLOAD_COLOR)
    bar = figure.colorbar(colors, ax=panels, location="bottom", shrink=0.6, aspect=35, pad=0.03)
    which = "the general limits" if limits.at else "the limits"
    bar.set_label(f"Worst voltage at each bus{span} (pu); lines mark {which}")
    bar.ax.vlines([limits.v_min_pu, limits.v_max_pu], 0, 1, color=style.INK)
    style.legend(figure, key)
    return figure


def _settled(view: View) -> tuple[View, str]:
    """The rows whose voltages to show, and how to say which those are."""
    if not view.is_thinned and (scored := view.scored()) is not view:
        return scored, " after the warm-up"
    if _starts_outside(view):
        later = View(view.trace, view.controllers, start=view.start_s + 60)
        return later, " after the first minute"
    return view, ""


def _loadings(view: View, label: str) -> dict[int, float]:
    """Each rated branch's highest loading. It is known only for all the scored rows together."""
    with open_trace(view.trace) as file:
        stored = file["runs"][label].get("phase_loading_max_pu")
        by_phase = np.zeros(0) if stored is None or view.is_windowed else stored[()]
    found: dict[int, float] = {}
    if len(by_phase) and not np.isnan(by_phase).any():
        for branch, loading in zip(rated_phases(view.feeder).branch, by_phase, strict=True):
            found[int(branch)] = max(found.get(branch, 0.0), float(loading))
    return found


def _overloaded(loading: Mapping[int, float], limit_pu: float) -> list[int]:
    return [branch for branch, own in loading.items() if own > limit_pu]


def _most_loaded(loading: Mapping[int, float]) -> int:
    return max(loading, key=loading.__getitem__)


def _starts_outside(view: View) -> bool:
    """Whether the uncontrolled first row of a whole run could make every panel the same."""
    if view.is_windowed or view.is_thinned or view.end_s - view.start_s < max(300, 2 * view.step_s):
        return False
    firsts = (next(view.blocks("violation_pu", label), None) for label in view.controllers)
    return any(first.values[0] > 0 for first in firsts if first)


def _worst_voltages(view: View, label: str, middle: np.ndarray) -> np.ndarray:
    """[node]: of the highest and the lowest, the one farther from the middle of the limits."""
    if view.is_windowed:
        highest = lowest = np.full(len(view.trace.nodes), np.nan)
        for block in view.blocks("voltage_pu", label):
            highest = np.fmax(highest, block.values.max(axis=0))
            lowest = np.fmin(lowest, block.values.min(axis=0))
    else:
        with open_trace(view.trace) as file:
            highest, lowest = (file["runs"][label][f"node_v_{k}_pu"][()] for k in ("max", "min"))
    return np.where(highest - middle >= middle - lowest, highest, lowest).astype(float)


def _symbol(marker: str, face: str = style.INK) -> Line2D:
    return Line2D([], [], linestyle="none", color=style.INK, marker=marker, markerfacecolor=face)


class _Drawing:
    def __init__(self, feeder: Feeder, marked: Sequence[int]) -> None:
        """The `marked` branches are drawn long enough to be seen."""
        self._feeder, self._tree = feeder, BusTree(feeder)
        self._opened = np.flatnonzero(feeder.branches.open & feeder.in_series).tolist()
        if marked and self._tree.length_m.any():
            self._lengthen(marked)
        self._at = self._tree.position_m()
        width, height = np.ptp(self._at, axis=0)
        if height > width:
            self._at, width, height = self._at[:, ::-1] * [1, -1], height, width
        self.aspect = max(0.4, height / (width or 1.0))
        self._is_large = len(self._at) > MANY_BUSES
        self._dot_size = float(np.clip(1000 / len(self._at), 1.5, 24))

    def areas(self, axes: Axes) -> dict[str, Artist]:
        """Draw the areas and the inverters, and return their key."""
        feeder, bus_of = self._feeder, self._tree.of_conductor
        colors = dict(zip(feeder.areas, style.area_colors(len(feeder.areas)), strict=True))
        area_of = dict(zip(bus_of.tolist(), feeder.area, strict=True))
        self._branches(axes, [colors[area_of[bus]] for bus in range(1, len(self._at))], 2.0)
        ders = self._at[np.unique(bus_of[feeder.ders.plus])]
        size = float(np.clip(1000 / max(1, len(ders)), 3, 18))
        axes.scatter(ders[:, 0], ders[:, 1], size, style.INK, marker="^", linewidths=0, zorder=3)
        axes.plot(*self._at[0], "s", color=style.INK)
        areas = f"{len(colors)} areas" if len(colors) > 1 else "one area"
        axes.set_title(f"The feeder\n{len(self._at):,} buses, {areas}")
        key: dict[str, Artist] = {"feeder head": _symbol("s"), "inverter": _symbol("^")}
        if self._opened:
            key["open at the start"] = Line2D([], [], color=style.GREY, linestyle=":")
        if 1 < len(colors) <= style.MOST_AREAS:
            key |= {f"area {area}": Line2D([], [], color=color) for area, color in colors.items()}
        return key

    def voltages(
        self,
        axes: Axes,
        voltage: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        colors: ScalarMappable,
    ) -> tuple[str, str]:
        """Draw each node at its bus, the worst on top, and give the worst of all and its name."""
        self._branches(axes, [style.GREY], 0.7)
        if np.isnan(voltage).all():
            return "no rows", ""
        excess = np.maximum(voltage - high, low - voltage)
        order = np.argsort(excess)
        # The stored voltages are float32, in which a voltage at a limit may round to beyond it.
        outside = excess[order] > 1e-7
        at = self._at[self._tree.of_conductor[self._feeder.nodes.plus[order]]]
        axes.scatter(
            at[:, 0],
            at[:, 1],
            s=self._dot_size * np.where(outside, 1.5, 1.0),
            c=colors.to_rgba(voltage[order]),
            edgecolors=np.where(outside, "black", "#b0b0b0").tolist(),
            linewidths=(self._dot_size / 24 * np.where(outside, 1.0, 0.4)).tolist(),
            rasterized=self._is_large,
            zorder=3,
        )
        axes.plot(*at[-1], **_RING, zorder=4)
        return f"{voltage[order[-1]]:.4f} pu at ", self._feeder.nodes.names[order[-1]]

    def loading(self, axes: Axes, loading: dict[int, float], limit_pu: float) -> tuple[str, str]:
        """Draw the overloaded branches and the most loaded one, and give the latter's loading."""
        worst, over = _most_loaded(loading), _overloaded(loading, limit_pu)
        self._between_ends(axes, over, color=OVERLOAD_COLOR, linewidth=6, zorder=1)
        self._between_ends(axes, [worst], color=style.INK, linewidth=2, zorder=4)
        return f"{loading[worst]:.1%} in ", self._feeder.branches.names[worst]

    def _lengthen(self, branches: Sequence[int]) -> None:
        tree, share = self._tree, min(MARKED_SHARE, ALL_MARKED_SHARE / len(branches))
        least_m = share * np.ptp(tree.position_m(), axis=0).max()
        near, far = np.sort(self._ends(branches)).T
        far = far[tree.parent[far] == near]  # The others close a loop, and have no length here.
        tree.length_m[far] = np.maximum(tree.length_m[far], least_m)

    def _ends(self, branches: Sequence[int]) -> np.ndarray:
        """[branch, 2]: buses."""
        terminals = self._feeder.terminals
        firsts = np.searchsorted(terminals.branch, branches, "left")
        lasts = np.searchsorted(terminals.branch, branches, "right") - 1
        return self._tree.of_conductor[terminals.conductor[np.c_[firsts, lasts]]]

    def _between_ends(self, axes: Axes, branches: Sequence[int], **look: Any) -> None:
        segments = list(self._at[self._ends(branches)])
        axes.add_collection(LineCollection(segments, capstyle="projecting", **look))

    def _branches(self, axes: Axes, colors: list[str], width: float) -> None:
        segments = np.stack([self._at[1:], self._at[self._tree.parent[1:]]], axis=1)
        width *= max(0.3, (self._dot_size / 24) ** 0.5)
        axes.add_collection(
            LineCollection(
                list(segments), colors=colors, linewidths=width, rasterized=self._is_large
            )
        )
        if self._opened:
            self._between_ends(axes, self._opened, **_OPEN)
        axes.margins(0.06)
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_axis_off()
