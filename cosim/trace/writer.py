"""Writing a trace as it is simulated, a block of rows at a time."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from isal import isal_zlib

from cosim.clock import Timeline
from cosim.physics.feeder import Feeder
from cosim.series import INPUTS, Series
from cosim.trace import layout
from cosim.trace.feeder import write_feeder
from cosim.trace.files import require_room, uninterrupted
from cosim.trace.layout import label, put, put_scale

METADATA_BYTES = 300_000
"""Room kept for HDF5's own bookkeeping at each write."""
CHUNK_VALUES = 65_536
"""The size of a wide diagnostic's chunks, or else one row of it."""
_COMPRESSED = {"compression": "gzip", "compression_opts": 1, "shuffle": True}


class Growing:
    """A dataset that grows along its first axis, so that it holds only rows that were simulated."""

    def __init__(
        self, group: h5py.Group, name: str, like: np.ndarray, chunk_rows: int, dtype: str = "<f4"
    ) -> None:
        tail = like.shape[1:]
        self._chunk_rows, self._dtype, self._tail = chunk_rows, np.dtype(dtype), tail
        self._rows = self._stored_rows = 0
        self._ready: dict[int, bytes] = {}
        """Compressed chunks, by their first rows."""
        self._open: dict[int, np.ndarray] = {}
        """The last chunk by its first row, while it is not full."""
        self.dataset = group.create_dataset(
            name,
            shape=(0, *tail),
            maxshape=(None, *(size or None for size in tail)),
            chunks=(chunk_rows, *(size or 1 for size in tail)),
            dtype=dtype,
            fillvalue=np.nan,
            **_COMPRESSED,
        )

    def write(self, first: int, values: np.ndarray) -> None:
        """Compress rows that follow those of the last call. `store` puts them in the file."""
        if not len(values):
            return
        size, end = self._chunk_rows, first + len(values)
        self._rows = end
        for start in range(first - first % size, end, size) if values.size else ():
            own = values[max(start - first, 0) : start + size - first]
            if len(own) < size:
                own = self._filled_up(start, max(first - start, 0), own)
            # The same shuffle and gzip that HDF5 would apply, from a library ten times as fast.
            chunk = np.ascontiguousarray(own, self._dtype)
            shuffled = chunk.view(np.uint8).reshape(-1, self._dtype.itemsize).T.tobytes()
            self._ready[start] = isal_zlib.compress(shuffled, 1)

    def store(self) -> None:
        if self._stored_rows < self._rows:
            self.dataset.id.set_extent((self._rows, *self._tail))
        for start, chunk in self._ready.items():
            self.dataset.id.write_direct_chunk((start, *(0 for _ in self._tail)), chunk)
        self._stored_rows, self._ready = self._rows, {}

    def open_bytes(self) -> int:
        """Of the rows in the last chunk, if the next write must store them again."""
        return self._rows % self._chunk_rows * math.prod(self._tail) * self._dtype.itemsize

    def _filled_up(self, start: int, offset: int, values: np.ndarray) -> np.ndarray:
        """The chunk that begins at row `start`, with these rows added to those that it had."""
        if start not in self._open:
            self._open = {start: np.full((self._chunk_rows, *self._tail), np.nan, self._dtype)}
        self._open[start][offset : offset + len(values)] = values
        return (
            self._open.pop(start) if offset + len(values) == self._chunk_rows else self._open[start]
        )


class TraceWriter:
    """The one writer of a file. Each write is flushed, so a run that is killed keeps its rows."""

    def __init__(
        self,
        path: Path,
        timeline: Timeline,
        block_rows: int,
        record_steps: int,
        axes: Mapping[str, Sequence[str]],
        over_time: Mapping[str, str],
    ) -> None:
        """`axes` has the names along dimensions, each written when a series first needs it.

        `over_time` tells how each metric plug-in's series becomes one number.
        """
        self._axes, self._over_time = axes, over_time
        self.path, self._timeline = path, timeline
        self._block_rows, self._record_steps = block_rows, record_steps
        self._growing: dict[str, Growing] = {}
        self._extremes: dict[tuple[str, str], h5py.Dataset] = {}
        self._digests = {name: hashlib.sha256() for name in INPUTS}
        require_room(path, METADATA_BYTES)
        # Without a lock, others can read the rows so far.
        self._file = h5py.File(path, "w", libver=("earliest", "v108"), locking=False)

    def begin(
        self,
        attributes: Mapping[str, Any],
        scenario: str,
        feeder: Feeder,
        runs: Mapping[str, Mapping[str, Any]],
    ) -> None:
        """Write all that is known before the run. `runs` has each label's attributes."""
        size = 50 * feeder.terminals.admittance.nnz + 500 * len(feeder.conductors) + len(scenario)
        with self.transaction(size + sum(map(len, feeder.attachments.values()))):
            file = self._file
            file.attrs.update(format_version=layout.FORMAT_VERSION, status=layout.RUNNING)
            file.attrs.update(attributes)
            put(file, "scenario", scenario, "1")
            write_feeder(file, feeder)
            self._time_scale("time_s", 1)
            if self._record_steps > 1:
                self._time_scale("recorded_time_s", self._record_steps)
            file.create_group("inputs")
            group = file.create_group("runs", track_order=True)
            for name, own in runs.items():
                run = group.create_group(name)
                run.attrs.update(status=layout.RUNNING, **own)
                run.create_group("diagnostics")
                for extreme in ("node_v_max_pu", "node_v_min_pu"):
                    unknown = np.full(len(feeder.nodes), np.nan, np.float32)
                    put(run, extreme, unknown, "pu", file["node"])

    @contextmanager
    def transaction(self, size: int) -> Iterator[None]:
        """Writes of up to `size` bytes that reach the disk together."""
        size += sum(own.open_bytes() for own in self._growing.values())
        require_room(self.path, size + METADATA_BYTES)
        with uninterrupted():
            yield
            # From here to the end, a kill can spoil rows that were stored. So nothing else is here.
            for growing in self._growing.values():
                growing.store()
            self._file.flush()

    def write_inputs(self, first: int, arrays: Mapping[str, np.ndarray]) -> None:
        time_s = self._timeline.time_s(first, len(arrays["head_setpoint_kw"]))
        self._growing["time_s"].write(first, time_s)
        if self._record_steps > 1:
            self._growing["recorded_time_s"].write(*_thin(first, time_s, self._record_steps))
        for name, values in arrays.items():
            self._append(f"inputs/{name}", first, Series(values, *INPUTS[name]), 1)
            self._digests[name].update(values.tobytes())

    def write_run(
        self, run: str, first: int, series: Mapping[str, Series], extremes: Mapping[str, Series]
    ) -> None:
        for name, rows in series.items():
            is_thinned = rows.axis not in (None, "area") and not rows.whole
            self._append(f"runs/{run}/{name}", first, rows, self._record_steps if is_thinned else 1)
        for name, (values, units, axis, _) in extremes.items():
            if (run, name) not in self._extremes:
                group = self._file["runs"][run]
                if name not in group:
                    put(group, name, values, units, self._scale(group, str(axis), len(values)))
                self._extremes[run, name] = group[name]
            self._extremes[run, name].write_direct(values)

    def write_samples(self, first: int, time_s: np.ndarray, series: Mapping[str, Series]) -> None:
        """Rows at the instants at which the optimum was solved. The keys are whole paths."""
        if "optimum_time_s" not in self._growing:
            self._time_scale("optimum_time_s", self._block_rows)
        self._growing["optimum_time_s"].write(first, time_s)
        for path, rows in series.items():
            self._dataset(path, rows, "optimum_time_s", 16).write(first, rows.values)

    def end_run(self, run: str, status: str, error: str | None = None) -> None:
        attributes = self._file["runs"][run].attrs
        attributes["status"] = status
        if error:
            attributes["error"] = error.replace("\0", "").encode(errors="replace").decode()

    def close(self, status: str) -> None:
        """Runs that have not ended take `status` too, or are complete if only others failed."""
        with uninterrupted(), self._file as file:
            for name, run in file.get("runs", {}).items():
                if run.attrs["status"] == layout.RUNNING:
                    self.end_run(name, layout.COMPLETE if status == layout.FAILED else status)
            for name, digest in self._digests.items():
                if f"inputs/{name}" in file:
                    file["inputs"][name].attrs["sha256"] = digest.hexdigest()
            file.flush()
            file.attrs["status"] = status

    def _time_scale(self, name: str, steps: int) -> None:
        scale = Growing(self._file, name, np.empty(0), max(16, self._block_rows // steps), "<f8")
        label(scale.dataset, "s")
        scale.dataset.make_scale(name)
        self._growing[name] = scale

    def _append(self, path: str, first: int, rows: Series, steps: int) -> None:
        time = "time_s" if steps == 1 else "recorded_time_s"
        chunk_rows = self._block_rows // steps
        if rows.axis and rows.axis.endswith("__index"):  # Blocks are not sized for its width.
            chunk_rows = min(chunk_rows, CHUNK_VALUES // rows.values.shape[1])
        growing = self._dataset(path, rows, time, max(1, chunk_rows))
        growing.write(*_thin(first, rows.values, steps))

    def _dataset(self, path: str, rows: Series, time: str, chunk_rows: int) -> Growing:
        if path not in self._growing:
            folder, _, name = path.rpartition("/")
            group, scales = self._file.require_group(folder), [self._file[time]]
            if rows.axis:
                scales.append(self._scale(group, rows.axis, rows.values.shape[1]))
            self._growing[path] = Growing(group, name, rows.values, chunk_rows)
            label(self._growing[path].dataset, rows.units, *scales)
            if folder.split("/")[2:] == ["metrics"]:
                self._growing[path].dataset.attrs["over_time"] = self._over_time[name]
        return self._growing[path]

    def _scale(self, group: h5py.Group, axis: str, size: int) -> h5py.Dataset:
        if axis in self._file:
            return self._file[axis]
        if axis in self._axes:
            return put_scale(self._file, axis, self._axes[axis])
        return put_scale(group, axis, np.arange(size))


def _thin(first: int, values: np.ndarray, steps: int) -> tuple[int, np.ndarray]:
    """Of the rows from `first`, those at multiples of `steps`, and the number of the first."""
    return -(-first // steps), values[-first % steps :: steps]
