"""`cosim.export`: series of a trace as one CSV table, written a stretch of time at a time."""

import csv
import warnings
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosim.analysis import spreadsheet
from cosim.analysis.comparison import TraceSource, caveats, traces_of
from cosim.analysis.view import Names, View, names_in
from cosim.clock import format_clock
from cosim.errors import InputError, suggest
from cosim.trace.files import writing
from cosim.trace.reader import Moment, input_files

DEFAULT_SERIES = (
    "v_max_pu",
    "v_min_pu",
    "violation_pu",
    "head_p_kw",
    "curtailed_kw",
    "reactive_kvar",
    "cost",
)
STRETCH_CELLS = 250_000
SHEET_ROWS, SHEET_COLUMNS = 1_048_576, 16_384
"""The most that Excel and LibreOffice Calc load."""


class _Source(NamedTuple):
    """One series of one run, or of the inputs or the optimum."""

    name: str
    label: str | None
    nodes: list[str] | None
    headings: list[str]
    every_s: float


def export(
    file: TraceSource,
    output: str | PathLike[str] | None = None,
    *,
    series: Names = None,
    controllers: Names = None,
    nodes: Names = None,
    start: Moment = None,
    end: Moment = None,
    force: bool = False,
) -> Path:
    """Write series of a trace as CSV: a row for each time, and columns CONTROLLER:SERIES:NODE.

    Args:
        file: A trace, or its path.
        output: The .csv file; by default NAME.csv beside the trace.
        series: Names from `Trace.names`. By default each run's totals and extremes, or with
            `nodes` its voltage_pu.
        controllers: Only the runs with these labels.
        nodes: Only these columns of the series that have columns.
        start: The first time, as "12:30" or in seconds since the first midnight.
        end: The time before which the rows end.
        force: Replace `output` if it exists.

    Returns the path. Warns if the table is larger than a spreadsheet loads.
    """
    (trace,) = traces_of([file])
    view = View(trace, controllers, nodes, start, end)
    path = Path(output).expanduser() if output else trace.path.with_suffix(".csv")
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path} does not name a CSV file. End it in .csv")
    sources = _sources(view, names_in(series))
    headings = ["time_s", "clock", *(text for source in sources for text in source.headings)]
    rows = 1
    with (
        writing(path, force, input_files(trace)) as unfinished,
        unfinished.open("w", encoding=spreadsheet.ENCODING, newline="") as stream,
    ):
        csv.writer(stream, lineterminator="\n").writerow(map(spreadsheet.as_text, headings))
        for line in _lines(view, sources):
            stream.write(line)
            rows += 1
        if rows == 1:
            mend = " in that window. Widen it" if view.is_windowed else ", so nothing to export"
            raise InputError(f"{trace.path} has no rows of those series{mend}")
    for caveat in [*caveats([trace]), *_beyond_a_sheet(path, rows, len(headings))]:
        warnings.warn(caveat, stacklevel=2)
    return path


def _sources(view: View, names: list[str]) -> list[_Source]:
    shared = view.trace.names()
    own = [name for label in view.controllers for name in view.series[label]]
    if not names and not own:
        raise InputError(f"{view.trace.path} has no rows of those runs, so nothing to export")
    pairs: list[tuple[str, str | None]] = []
    for name in names or (["voltage_pu"] if view.nodes else DEFAULT_SERIES):
        labels = (
            view.having(name)
            or view.having(f"metrics/{name}")
            or view.having(f"diagnostics/{name}")
        )
        if name not in shared and not labels:
            mend = suggest(name, dict.fromkeys([*own, *shared]), "cosim.load(FILE).names(LABEL)")
            raise InputError(f"{view.trace.path} has no series {name!r} of those runs. {mend}")
        pairs += [(name, None)] if name in shared else [(name, label) for label in labels]
    sources = [_source(view, *pair) for pair in pairs]
    if view.nodes and not any(source.nodes for source in sources):
        raise InputError(f"there are no nodes to choose in {', '.join(names)}. Leave --node out")
    return sources


def _source(view: View, name: str, label: str | None) -> _Source:
    first = next(view.trace.blocks(name, label))
    heading = name if label is None else f"{label}:{name}"
    every_s = first.time_s[1] - first.time_s[0] if len(first.time_s) > 1 else view.step_s
    if first.values.ndim == 1:
        return _Source(name, label, None, [heading], every_s)
    headings = [f"{heading}:{column}" for column in view.nodes or first.columns]
    return _Source(name, label, view.nodes or None, headings, every_s)


def _lines(view: View, sources: list[_Source]) -> Iterator[str]:
    """A line for each time that any series has. A cell is empty where its series has no value."""
    width = sum(len(source.headings) for source in sources)
    stretch_s = min(source.every_s for source in sources) * max(1, STRETCH_CELLS // (width + 2))
    start_s = view.start_s
    while start_s < view.end_s:
        end_s = min(start_s + stretch_s, view.end_s)
        parts = [
            view.trace.read(source.name, source.label, node=source.nodes, start=start_s, end=end_s)
            for source in sources
        ]
        times = np.unique(np.concatenate([part.time_s for part in parts]))
        table = np.full((len(times), width), np.nan, np.float32)
        column = 0
        for source, part in zip(sources, parts, strict=True):
            count = len(source.headings)
            values = part.values.reshape(len(part.time_s), count)
            table[np.searchsorted(times, part.time_s), column : column + count] = values
            column += count
        for time_s, row in zip(times.tolist(), table, strict=True):
            # The shortest digits that give the stored float32 back.
            cells = ["" if text == "nan" else text for text in row.astype(str).tolist()]
            yield ",".join([f"{time_s:.15g}", format_clock(time_s), *cells]) + "\n"
        start_s = end_s


def _beyond_a_sheet(path: Path, rows: int, columns: int) -> Iterator[str]:
    for count, most, what, mend in (
        (rows, SHEET_ROWS, "rows", "--from and --to"),
        (columns, SHEET_COLUMNS, "columns", "--controller, --series or --node"),
    ):
        if count > most:
            yield (
                f"{path} is whole, but has {count:,} {what}, and a spreadsheet loads only "
                f"{most:,}. For a spreadsheet, export less with {mend}."
            )
