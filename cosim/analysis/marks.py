"""Marking a scenario's events, and its warm-up, on figures along time."""

from collections.abc import Sequence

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


def mark(view: View, panels: Sequence[Axes]) -> dict[str, Artist]:
    """A line where each event begins, and a tint for as long as it lasts. Returns their key."""
    key: dict[str, Artist] = {}
    if view.scored_from_s > view.start_s:
        _tint(panels, [(view.start_s, view.scored_from_s)], style.GREY)
        key["warm-up, not scored"] = Patch(color=style.GREY, alpha=0.2, linewidth=0)
    events = [
        event
        for event in sorted(view.events, key=lambda event: event.at)
        if event.at < view.end_s and event.at + (event.duration or view.end_s) > view.start_s
    ]
    _tint(panels, [(e.at, e.at + e.duration) for e in events if e.duration], EVENT_COLOR)
    groups = {f"{len(events):,} events": events}
    if len(events) <= MOST_NAMED:
        groups = {describe(event): [event] for event in events}
    for (name, own), dashes in zip(groups.items(), _DASHES, strict=False):
        key[name] = Line2D([], [], color=EVENT_COLOR, linestyle=(0, dashes))
        times_s = [max(event.at, view.start_s) for event in own]
        for axes in panels:
            across = axes.get_xaxis_transform()
            axes.vlines(times_s, 0, 1, EVENT_COLOR, (0, dashes), transform=across, linewidth=0.7)
    return key


def _tint(panels: Sequence[Axes], spans: list[tuple[float, float]], color: str) -> None:
    corners = [[(start, 0), (start, 1), (end, 1), (end, 0)] for start, end in spans]
    for axes in panels if spans else ():
        across = axes.get_xaxis_transform()
        tint = PolyCollection(corners, color=color, alpha=0.12, linewidth=0, transform=across)
        axes.add_collection(tint, autolim=False)
