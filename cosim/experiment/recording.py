"""Streaming an experiment into its trace, and giving the file its name at the end."""

import json
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import llvmlite.binding
import numpy as np

from cosim.errors import RunError
from cosim.experiment.optimum import Samples
from cosim.kernel.inputs import Inputs
from cosim.kernel.run import Outcome
from cosim.kernel.world import World
from cosim.scenario.checked import Scenario
from cosim.scenario.choices import Choice
from cosim.trace import files, layout
from cosim.trace.writer import TraceWriter

DATASET_BYTES = 8192
"""Room kept for each dataset's own bookkeeping at each write."""
STAND_IN_FLAGS = ("local", "controls_devices", "replays_from_commands")


@cache
def environment() -> dict[str, str]:
    """What the last bit of a result may depend on, apart from the plug-ins."""
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "clarabel")}
    return libraries | {
        "python": platform.python_version(),
        "system": " ".join([platform.system(), platform.machine(), *platform.libc_ver()]).strip(),
        "processor": llvmlite.binding.get_host_cpu_name(),
    }


class Recording:
    """An unfinished trace. Call `end` however the work ends, and then perhaps `publish`."""

    def __init__(
        self,
        world: World,
        scenario: Scenario,
        versions: Mapping[str, str],
        block_rows: int,
        output: Path,
    ) -> None:
        """`scenario` is the one to store, and `versions` are those of its plug-ins."""
        self._output, self.path = output, files.claim_unfinished(output)
        self.errors: dict[str, str] = {}
        self._runs = len(scenario.controllers)
        attributes = {
            "seed": scenario.sections.seed,
            "cosim_version": version("gridcosim"),
            "plugin_versions": json.dumps(versions),
            "environment": json.dumps(environment()),
        }
        runs = {label: _run_attributes(choice) for label, choice in scenario.controllers.items()}
        ways = {label: choice.entry.cls.over_time for label, choice in scenario.metrics.items()}
        with self._explained():
            self._writer = TraceWriter(
                self.path, scenario.timeline, block_rows, scenario.record_steps, _axes(world), ways
            )
            try:
                self._writer.begin(attributes, scenario.text(), world.feeder, runs)
            except BaseException:
                self._writer.close(layout.INTERRUPTED)
                raise

    def write(self, inputs: Inputs, outcomes: dict[str, Outcome], samples: Samples | None) -> None:
        arrays, writer = inputs.arrays(), self._writer
        series = [rows.values for o in outcomes.values() for rows in o.series.values()]
        with self._explained(), writer.transaction(_size([*arrays.values(), *series])):
            writer.write_inputs(inputs.first, arrays)
            for label, outcome in outcomes.items():
                writer.write_run(label, inputs.first, outcome.series, outcome.extremes)
                if outcome.error:
                    self.errors[label] = outcome.error
                    writer.end_run(label, layout.FAILED, outcome.error)
            if samples:
                writer.write_samples(*samples)
            for label, outcome in outcomes.items():
                for first, piece in outcome.spool.pieces() if outcome.spool else ():
                    with writer.transaction(_size([rows.values for rows in piece.values()])):
                        writer.write_run(label, first, piece, {})

    def end(self, is_whole: bool) -> None:
        """`is_whole` says that every run came to its end, or failed."""
        finished = layout.FAILED if self.errors else layout.COMPLETE
        with self._explained():
            self._writer.close(finished if is_whole else layout.INTERRUPTED)

    def publish(self, force: bool) -> Path:
        """Returns where the trace is. Nothing but failures never replaces an earlier result."""
        if not (self._output.exists() and len(self.errors) == self._runs):
            files.publish(self.path, self._output, force)
            self.path = self._output
        return self.path

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kept = f"The rows so far are in {self.path}"
            if not self.path.stat().st_size:
                self.path.unlink()
                kept = "Nothing was written"
            raise RunError(
                f"cannot write {self._output}: {error.strerror or error}. {kept}. "
                "Make room and run again"
            ) from error


def _size(arrays: list[np.ndarray]) -> int:
    return sum(values.nbytes + DATASET_BYTES for values in arrays)


def _run_attributes(choice: Choice) -> dict[str, Any]:
    """A run that replays from its commands also says how it was connected."""
    cls = choice.entry.cls
    flags = STAND_IN_FLAGS if cls.replays_from_commands else ()
    return {"plugin": choice.entry.name} | {flag: int(getattr(cls, flag)) for flag in flags}


def _axes(world: World) -> dict[str, tuple[str, ...]]:
    """The names along each dimension that the feeder itself does not give."""
    axes = {}
    for site in world.sites.values():
        if site.axis and site.sensed_axis:
            axes[site.sensed_axis] = tuple(site.names[index] for index in site.sensed)
            axes[site.axis] = site.names
    return axes
