"""Marking a scenario's events, and its warm-up, on figures along time."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from cosim.analysis import style
from cosim.analysis.view import View
from cosim.clock import format_clock
from cosim.names import listed
from cosim.scenario.events import Event

MOST_NAMED = 6
"""More events than this share one entry of the key."""
EVENT_COLOR = "#6a3d9a"
_DASHES = ((1, 0), (1, 1.5), (4, 1.5), (4, 1.5, 1, 1.5), (8, 1.5), (4, 1.5, 1, 1.5, 1, 1.5))


def describe(event: Event) -> str:
    what = "; ".join(f"{key} {listed(names)}" for key, names in event.happenings().items())
    return f"{format_clock(event.at).removesuffix(':00')} {what}"


class Mark(NamedTuple):
    """One entry of the key: the warm-up, an event, or all of many events."""

    name: str
    color: str
    dashes: tuple[float, ...]
    lines_s: list[float]
    """A line is drawn where each event begins."""
    tints_s: list[tuple[float, float]]
    """A tint lasts from the first time to the second."""


def marks_of(view: View) -> list[Mark]:
    marks = []
    if view.scored_from_s > view.start_s:
        warm_up_s = view.start_s, view.scored_from_s
        marks.append(Mark("warm-up, not scored", style.GREY, (), [], [warm_up_s]))
    events = events_in(view)
    groups = [(f"{len(events):,} events", events)]
    if len(events) <= MOST_NAMED:
        groups = [(describe(event), [event]) for event in events]
    for (name, own), dashes in zip(groups, _DASHES, strict=False):
        lines_s = [max(event.at, view.start_s) for event in own]
        tints_s = [(event.at, event.at + event.duration) for event in own if event.duration]
        marks.append(Mark(name, EVENT_COLOR, dashes, lines_s, tints_s))
    return marks


def events_in(view: View) -> list[Event]:
    return [
        event
        for event in sorted(view.events, key=lambda event: event.at)
        if event.at < view.end_s and event.at + (event.duration or view.end_s) > view.start_s
    ]


def mark(view: View, panels: Sequence[Axes]) -> dict[str, Artist]:
    """Draw the marks on every panel. Returns their key."""
    key: dict[str, Artist] = {}
    for name, color, dashes, lines_s, tints_s in marks_of(view):
        _tint(panels, tints_s, color)
        if not lines_s:
            key[name] = Patch(color=color, alpha=0.2, linewidth=0)
            continue
        key[name] = Line2D([], [], color=color, linestyle=(0, dashes))
        for axes in panels:
            across = axes.get_xaxis_transform()
            axes.vlines(lines_s, 0, 1, color, (0, dashes), transform=across, linewidth=0.7)
    return key


def _tint(panels: Sequence[Axes], spans: list[tuple[float, float]], color: str) -> None:
    corners = [[(start, 0), (start, 1), (end, 1), (end, 0)] for start, end in spans]
    for axes in panels if spans else ():
        across = axes.get_xaxis_transform()
        tint = PolyCollection(corners, color=color, alpha=0.12, linewidth=0, transform=across)
        axes.add_collection(tint, autolim=False)
