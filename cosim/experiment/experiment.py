"""One experiment: every controller's run, in step with each other, streamed into one trace."""

import json
import platform
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import llvmlite.binding
from threadpoolctl import threadpool_limits

from cosim.errors import InputError, RunError, located
from cosim.experiment.optimum import OptimumSampler
from cosim.experiment.workers import Crew
from cosim.kernel.block import Columns
from cosim.kernel.inputs import Inputs
from cosim.kernel.loop import Loop, Outcome
from cosim.kernel.network import check_network
from cosim.physics.feeder import Feeder
from cosim.scenario.checked import Scenario
from cosim.trace import files, layout
from cosim.trace.writer import TraceWriter

MAX_BLOCK_ROWS = 2048
BLOCK_VALUES = 1_000_000
BYTES_PER_VALUE = 2.5
"""What gzip leaves of a float32 in a noisy run."""

Progress = Callable[[int, int], None]
"""Told the rows done and the rows in all."""


@cache
def environment() -> dict[str, str]:
    """What the last bit of a result may depend on, apart from the plug-ins."""
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "clarabel")}
    return libraries | {
        "python": platform.python_version(),
        "system": " ".join([platform.system(), platform.machine(), *platform.libc_ver()]).strip(),
        "processor": llvmlite.binding.get_host_cpu_name(),
    }


class Experiment:
    """Making one checks all that can be checked before the start."""

    def __init__(self, scenario: Scenario, feeder: Feeder) -> None:
        self.scenario, self.feeder = scenario, feeder
        width = Columns(feeder).size + 2 * len(feeder.loads)
        self.block_rows = min(MAX_BLOCK_ROWS, max(8, BLOCK_VALUES // width), scenario.timeline.rows)
        self.plugin_versions = {
            f"{choice.entry.kind} {choice.entry.name}": choice.entry.version
            for choice in scenario.choices()
        }
        with located(scenario.place), threadpool_limits(1):
            check_network(scenario, feeder)
            self._loops = {label: Loop(scenario, feeder, label) for label in scenario.controllers}
            self._optimum = OptimumSampler(scenario, feeder) if scenario.optimum_steps else None

    def setup_errors(self) -> list[str]:
        """Of the controllers that failed in set-up. In a run, each fails alone."""
        return [run.setup_error for run in self._loops.values() if run.setup_error]

    def estimated_bytes(self) -> int:
        scenario, feeder = self.scenario, self.feeder
        sensed = len(feeder.ties.names) + len(feeder.ders)
        noisy = 2 * sensed * bool(scenario.sections.sensors.power_noise_kw)
        wide = 2 * (len(feeder.nodes) + len(feeder.ders) + sensed) + noisy
        run = 10 + wide / scenario.record_steps
        row = len(feeder.ders) + 2 * len(feeder.loads) + len(scenario.controllers) * run
        return int(scenario.timeline.rows * row * BYTES_PER_VALUE)

    def check_room(self, output: Path) -> None:
        needed, free = self.estimated_bytes(), files.free_bytes(output)
        if needed > free:
            raise InputError(
                f"{self.scenario.place}: the trace needs about {needed / 1e6:,.0f} MB and the disk "
                f"of {output} has {free / 1e6:,.0f} MB free. Shorten the run, thin it with "
                "record.every, or write elsewhere with -o"
            )

    def run(
        self,
        read_inputs: Callable[[int, int], Inputs],
        output: Path,
        force: bool = False,
        jobs: int | None = None,
        progress: Progress | None = None,
    ) -> tuple[Path, dict[str, str]]:
        """Write the trace. Returns where it is, and the error of each run that failed."""
        scenario, rows, status = self.scenario, self.scenario.timeline.rows, layout.INTERRUPTED
        errors: dict[str, str] = {}
        unfinished = files.claim_unfinished(output)
        kept = f"The rows so far are in {unfinished}"
        try:
            with ExitStack() as stack:
                stack.enter_context(threadpool_limits(1))  # Sums then round the same everywhere.
                writer = TraceWriter(
                    unfinished, scenario.timeline, self.block_rows, scenario.record_steps
                )
                stack.callback(lambda: writer.close(status))
                plugins = {label: c.entry.name for label, c in scenario.controllers.items()}
                writer.begin(self._attributes(), scenario.text(), self.feeder, plugins)
                crew = stack.enter_context(closing(Crew(self._loops, jobs)))
                for inputs, outcomes in crew.simulate(read_inputs, rows, self.block_rows):
                    self._write(writer, inputs, outcomes)
                    errors |= {label: o.error for label, o in outcomes.items() if o.error}
                    if progress:
                        progress(inputs.first + len(inputs), rows)
                status = layout.FAILED if errors else layout.COMPLETE
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(kept)
            raise
        except OSError as error:
            if not unfinished.stat().st_size:
                unfinished.unlink()
                kept = "Nothing was written"
            raise RunError(
                f"cannot write {output}: {error.strerror or error}. {kept}. Make room and run again"
            ) from error
        if output.exists() and len(errors) == len(scenario.controllers):
            return unfinished, errors  # Nothing but failures never replaces an earlier result.
        files.publish(unfinished, output, force)
        return output, errors

    def _write(self, writer: TraceWriter, inputs: Inputs, outcomes: dict[str, Outcome]) -> None:
        arrays = {name: getattr(inputs, name) for name in layout.INPUTS}
        samples = self._optimum.sample(inputs, outcomes) if self._optimum else None
        series = [rows.values for o in outcomes.values() for rows in o.series.values()]
        size = sum(values.nbytes + 8192 for values in (*arrays.values(), *series))
        with writer.transaction(size):
            writer.write_inputs(inputs.first, arrays)
            for label, outcome in outcomes.items():
                if outcome.series:
                    writer.write_run(label, inputs.first, outcome.series)
                if outcome.error:
                    writer.end_run(label, layout.FAILED, outcome.error)
            if samples:
                writer.write_samples(*samples)

    def _attributes(self) -> dict[str, Any]:
        return {
            "seed": self.scenario.sections.seed,
            "cosim_version": version("gridcosim"),
            "plugin_versions": json.dumps(self.plugin_versions),
            "environment": json.dumps(environment()),
        }
