"""Reading a trace. Nothing is loaded until it is asked for, and no file is left open."""

import tomllib
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cosim.clock import parse_clock
from cosim.errors import InputError, suggest
from cosim.trace import layout
from cosim.trace.metrics import metrics_of
from cosim.trace.opening import open_file, patient, stamp

BLOCK_VALUES = 250_000
Moment = str | float | None
"""A time of day such as "12:30", or seconds since midnight of the first day."""


@dataclass(frozen=True)
class Selection:
    """Rows of one series, with their labels. NumPy functions take it as its `values`."""

    time_s: np.ndarray
    values: np.ndarray
    """[time], or [time, column]."""
    columns: tuple[str, ...]
    """Names of the nodes, inverters, loads, ties or areas; empty for a series with no columns."""
    units: str

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.values.astype(dtype or self.values.dtype, copy=bool(copy))


class Trace:
    """One experiment's file."""

    @patient
    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        with open_file(self.path) as file:
            self._stamp = stamp(self.path)
            self.status: str = _text(file.attrs["status"])
            """complete, failed (some run did), interrupted, or running (still, or killed)."""
            self.scenario: dict[str, Any] = tomllib.loads(file["scenario"].asstr()[()])
            """The resolved scenario."""
            self.nodes = layout.texts(file["node"])
            self.ders = layout.texts(file["der"])
            self.controllers: tuple[str, ...] = tuple(file["runs"])
            """The labels of the runs."""
            self._marks = self._marks_of(file)

    def __repr__(self) -> str:
        return f"<Trace {self.path.name}: {self.status}; runs {', '.join(self.controllers)}>"

    @patient
    def names(self, controller: str | None = None) -> list[str]:
        """The series that `read` offers for a controller; without one, the inputs and optimum."""
        with open_trace(self) as file:
            if controller is not None:
                return list(_series_in(file["runs"][self._label(controller)]))
            optimum = _series_in(file["optimum"]) if "optimum" in file else ()
            return [*_series_in(file["inputs"]), *(f"optimum/{name}" for name in optimum)]

    @patient
    def read(
        self,
        name: str,
        controller: str | None = None,
        *,
        node: str | Sequence[str] | None = None,
        start: Moment = None,
        end: Moment = None,
    ) -> Selection:
        """A series, from `start` up to but not including `end`.

        `node` picks columns by name, be they nodes, inverters, loads, ties or areas. One name
        gives one-dimensional values. `controller` may be left out when there is only one.
        """
        parts = list(self.blocks(name, controller, node=node, start=start, end=end))
        time_s = np.concatenate([part.time_s for part in parts])
        values = np.concatenate([part.values for part in parts])
        return Selection(time_s, values, parts[0].columns, parts[0].units)

    def blocks(
        self,
        name: str,
        controller: str | None = None,
        *,
        node: str | Sequence[str] | None = None,
        start: Moment = None,
        end: Moment = None,
    ) -> Iterator[Selection]:
        """The same as `read`, in at least one piece, each small enough to keep memory flat."""
        path = self._path(name, controller)
        with open_trace(self) as file:
            dataset = file[path]
            time, units = dataset.dims[0][0], _text(dataset.attrs["units"])
            columns, pick = _columns(dataset, node, name)
            rows = min(len(dataset), len(time))
            first = 0 if start is None else bisect_left(time, seconds_of(start), hi=rows)
            stop = rows if end is None else bisect_left(time, seconds_of(end), hi=rows)
            if start is not None and end is not None and seconds_of(end) < seconds_of(start):
                raise InputError(
                    f"the window ends at {end}, before it starts at {start}. Swap them"
                )
            size = rows_to_read(dataset)
            for row in range(first - first % size, max(stop, first + 1), size):
                window = slice(max(row, first), min(row + size, stop))
                yield Selection(time[window], dataset[window][..., pick], columns, units)

    @patient
    def metrics(self) -> list[dict[str, Any]]:
        """One row of metrics for each controller."""
        with open_trace(self) as file:
            return metrics_of(file, self.scenario)

    def to_xarray(self) -> Any:
        """The whole file as a lazy `xarray.DataTree`. Close it when done."""
        try:
            import h5netcdf  # noqa: F401
            import xarray
        except ImportError:
            raise InputError(
                'to_xarray() needs the xarray extra: run pip install "gridcosim[xarray]"'
            ) from None
        self.names()  # The file must still be this trace's.
        return xarray.open_datatree(self.path, engine="h5netcdf")

    def _is_read_from(self, file: h5py.File) -> bool:
        """It may have grown or been annotated. A new file may get the number of a deleted one."""
        now = stamp(self.path)
        if now is None or self._stamp is None or now == self._stamp:
            return now == self._stamp
        return now.number == self._stamp.number and self._marks_of(file) == self._marks

    def _marks_of(self, file: h5py.File) -> list[Any]:
        """A few values that tell one experiment from another."""
        marks = [file["scenario"][()], file.attrs.get("plugin_versions")]
        for run in file["runs"].values() if self.status != layout.RUNNING else ():
            marks += [run[name][()].tobytes() for name in layout.EXTREMES if name in run]
            marks += [run["cost"].id.get_storage_size()] if "cost" in run else []
        return marks

    def _label(self, controller: str) -> str:
        if controller not in self.controllers:
            mend = suggest(str(controller), self.controllers)
            raise InputError(f"{self.path} has no controller {controller!r}. {mend}")
        return controller

    def _path(self, name: str, controller: str | None) -> str:
        shared = self.names()
        if name in shared:
            return name if name.startswith("optimum/") else f"inputs/{name}"
        if controller is None and len(self.controllers) > 1:
            own = dict.fromkeys(n for label in self.controllers for n in self.names(label))
            if name in own:
                raise InputError(f"say whose {name}: one of {', '.join(self.controllers)}")
        else:
            controller = self.controllers[0] if controller is None else controller
            own = dict.fromkeys(self.names(controller))
            for known in (name, f"metrics/{name}", f"diagnostics/{name}"):
                if known in own:
                    return f"runs/{controller}/{known}"
        raise InputError(f"{self.path} has no series {name!r}. {suggest(name, [*own, *shared])}")


def load(path: str | PathLike[str]) -> Trace:
    """Open a trace file."""
    return Trace(path)


@contextmanager
def open_trace(source: Trace | Path) -> Iterator[h5py.File]:
    """The HDF5 file, checked. For a `Trace`, it must still be the file that was loaded."""
    path = source.path if isinstance(source, Trace) else source
    with open_file(path) as file:
        if isinstance(source, Trace) and not source._is_read_from(file):
            raise InputError(f"{path} was replaced after it was loaded. Load it again")
        yield file


def input_files(trace: Trace) -> list[Path]:
    """The trace's own file, and the files that its scenario was made from."""

    def named(value: Any) -> list[Path]:
        if isinstance(value, dict | list):
            items = value.values() if isinstance(value, dict) else value
            return [path for item in items for path in named(item)]
        return [Path(value)] if isinstance(value, str) and Path(value).is_absolute() else []

    return [trace.path, *named(trace.scenario)]


def rows_to_read(dataset: h5py.Dataset) -> int:
    """How many rows to read at a time: whole chunks, and few enough to keep memory flat."""
    chunk = dataset.chunks[0] if dataset.chunks else 1
    return chunk * max(1, BLOCK_VALUES // (chunk * (8 + sum(dataset.shape[1:]))))


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def seconds_of(moment: str | float) -> float:
    return float(moment) if isinstance(moment, int | float | np.number) else parse_clock(moment)


def _series_in(group: h5py.Group) -> Iterator[str]:
    """The datasets below a group that run along time."""
    for name, item in group.items():
        if isinstance(item, h5py.Group):
            yield from (f"{name}/{inner}" for inner in _series_in(item))
        elif not item.is_scale and name not in layout.EXTREMES:
            yield name


def _columns(
    dataset: h5py.Dataset, node: str | Sequence[str] | None, name: str
) -> tuple[tuple[str, ...], Any]:
    """The names of the chosen columns, and their index."""
    if dataset.ndim == 1:
        if node is not None:
            raise InputError(f"{name} has one value a row, and no nodes to choose. Leave node out")
        return (), slice(None)
    scale = dataset.dims[1][0]
    names = layout.texts(scale) if scale.dtype.kind in "OS" else tuple(map(str, scale[()]))
    if node is None:
        return names, slice(None)
    single = isinstance(node, str) or not isinstance(node, Iterable)
    wanted = (str(node),) if single else tuple(map(str, node))
    index = {column: number for number, column in enumerate(names)}
    for column in wanted:
        if column not in index:
            raise InputError(f"{name} has no column {column!r}. {suggest(column, names)}")
    return wanted, index[wanted[0]] if single else [index[column] for column in wanted]
