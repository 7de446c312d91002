"""A stand-in for a controller that a replay cannot ask again: it issues the stored commands."""

from bisect import bisect_left
from typing import ClassVar

import h5py
import numpy as np

from cosim.errors import RunError
from cosim.experiment.recording import STAND_IN_FLAGS
from cosim.plugin.controller import Controller, Observation, Setpoints
from cosim.plugin.registry import Entry
from cosim.trace.reader import Trace, open_trace, rows_to_read


class StoredCommands(Controller):
    trace: ClassVar[Trace]
    label: ClassVar[str]

    def setup(self) -> None:
        self._time_s = self._p_kw = self._q_kvar = np.zeros(0)
        self._alone: np.ndarray | None = None

    def step(self, obs: Observation) -> Setpoints:
        if not len(self._time_s) or obs.time_s > self._time_s[-1]:
            self._read_from(obs.time_s)
        row, ders = np.searchsorted(self._time_s, obs.time_s), len(self.context.ders)
        alone = False if self._alone is None else self._alone[row, :ders]
        return Setpoints(self._p_kw[row, :ders], self._q_kvar[row, :ders], alone)

    def _read_from(self, time_s: float) -> None:
        with open_trace(self.trace) as file:
            run, times = file["runs"][self.label], file["time_s"]
            first, rows = bisect_left(times, time_s), len(run.get("command_p_kw", ()))
            if first < rows:
                window = slice(first, min(rows, first + rows_to_read(run["command_p_kw"])))
                self._time_s = times[window]
                self._p_kw, self._q_kvar = (
                    run["command_p_kw"][window],
                    run["command_q_kvar"][window],
                )
                self._alone = run["command_alone"][window] > 0 if "command_alone" in run else None
        if first >= rows:
            raise RunError("its stored commands end here")


def stand_ins(trace: Trace, file: h5py.File, versions: dict[str, str]) -> dict[str, Entry]:
    """For each run of the trace that replays from its commands, a plug-in that issues them."""
    found = {}
    for label, run in file["runs"].items():
        if run.attrs.get("replays_from_commands"):
            flags = {flag: bool(run.attrs[flag]) for flag in STAND_IN_FLAGS}
            cls = type(
                "StoredCommands", (StoredCommands,), {"trace": trace, "label": label, **flags}
            )
            name = run.attrs["plugin"]
            found[label] = Entry(
                "controller", name, cls, "the trace", versions[f"controller {name}"]
            )
    return found
