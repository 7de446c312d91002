"""The part of a trace that a figure or an export shows: some controllers, some nodes, a window."""

from collections.abc import Iterable, Iterator
from functools import cached_property

from cosim.clock import format_clock, format_duration, milliseconds, parse_duration
from cosim.errors import InputError
from cosim.physics.feeder import Feeder
from cosim.scenario.events import Event
from cosim.scenario.schema import Limits
from cosim.trace import layout
from cosim.trace.feeder import read_feeder
from cosim.trace.reader import Moment, Selection, Trace, open_trace, seconds_of

Names = str | Iterable[str] | None
"""One name, several, or None for the default."""


def names_in(names: Names) -> list[str]:
    single = isinstance(names, str | int)
    return [str(names)] if single else list(dict.fromkeys(map(str, names or ())))


class View:
    """Making one checks the choices. `start_s` and `end_s` are cut to the rows that exist."""

    def __init__(
        self,
        trace: Trace,
        controllers: Names = None,
        nodes: Names = None,
        start: Moment = None,
        end: Moment = None,
    ) -> None:
        self.trace, self.nodes = trace, names_in(nodes)
        self.controllers = names_in(controllers) or list(trace.controllers)
        self.series = {label: trace.names(label) for label in self.controllers}
        self.step_s = parse_duration(trace.scenario["time"]["step"])
        with open_trace(trace) as file:
            self.status = {label: run.attrs["status"] for label, run in file["runs"].items()}
            time, rows = file["time_s"], len(file["time_s"])
            first_s = float(time[0]) if rows else 0.0
            self.is_thinned = "recorded_time_s" in file
        self.scored_from_s = first_s + parse_duration(trace.scenario["time"].get("warm_up", 0))
        after_s = first_s + rows * self.step_s
        self.start_s = first_s if start is None else max(first_s, seconds_of(start))
        self.end_s = after_s if end is None else min(after_s, seconds_of(end))
        self.is_windowed = (self.start_s, self.end_s) != (first_s, after_s)
        if start is not None and end is not None and seconds_of(end) <= seconds_of(start):
            raise InputError(f"the window ends at {end}, not after its start at {start}. Swap them")
        to_next_row_ms = milliseconds(first_s - self.start_s) % milliseconds(self.step_s)
        if rows and to_next_row_ms >= milliseconds(self.end_s - self.start_s):
            raise InputError(
                f"{trace.path} has no rows in that window. Choose times from "
                f"{format_clock(first_s)} to {format_clock(after_s)}, "
                f"at least {format_duration(self.step_s)} apart"
            )

    @cached_property
    def feeder(self) -> Feeder:
        with open_trace(self.trace) as file:
            return read_feeder(file)

    @cached_property
    def limits(self) -> Limits:
        return Limits.model_validate(self.trace.scenario["limits"])

    @cached_property
    def events(self) -> list[Event]:
        return [Event.model_validate(table) for table in self.trace.scenario.get("events", ())]

    def scored(self) -> "View":
        """The same without the warm-up, unless the window holds nothing else."""
        if not self.start_s < self.scored_from_s <= self.end_s - self.step_s:
            return self
        return View(self.trace, self.controllers, self.nodes, self.scored_from_s, self.end_s)

    def having(self, name: str) -> list[str]:
        """The chosen controllers that recorded a series."""
        return [label for label in self.controllers if name in self.series[label]]

    def blocks(
        self, name: str, label: str | None = None, node: str | None = None
    ) -> Iterator[Selection]:
        """The window's rows of a series. A run that failed before its first row gives none."""
        if label is None or name in self.series[label]:
            blocks = self.trace.blocks(name, label, node=node, start=self.start_s, end=self.end_s)
            yield from (block for block in blocks if len(block.time_s))

    def title(self, label: str) -> str:
        """A run's label, with its status if that is not complete."""
        status = {layout.RUNNING: "unfinished"}.get(self.status[label], self.status[label])
        return label if status == layout.COMPLETE else f"{label} ({status})"
