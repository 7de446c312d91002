"""One experiment: every controller's run, in step with each other, streamed into one trace."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path

from threadpoolctl import ThreadpoolController, threadpool_limits

from cosim.errors import InputError, located
from cosim.experiment.lookahead import Lookahead, Read
from cosim.experiment.optimum import OptimumSampler, Samples
from cosim.experiment.reach import Reach
from cosim.experiment.recording import Recording
from cosim.experiment.workers import Crew
from cosim.kernel.inputs import Inputs
from cosim.kernel.links import warn_of_a_silent_start
from cosim.kernel.loop import Loop
from cosim.kernel.quantities import Columns
from cosim.kernel.run import Outcome
from cosim.kernel.world import World
from cosim.physics.feeder import Feeder
from cosim.scenario.checked import Scenario
from cosim.trace import files

MAX_BLOCK_ROWS = 4096
MIN_BLOCK_ROWS = 8
BLOCK_VALUES = 1_500_000
"""The size of a run's block, while there are no more runs than `FULL_BLOCKS`."""
FULL_BLOCKS = 4
BATCH_VALUES = 4_000_000
"""The size of the blocks of all the runs of a batch together. Under 32 MB, memory is reused."""
BYTES_PER_VALUE = 2.5
"""What gzip leaves of a float32 in a noisy run."""
NARROW_SERIES = 10
"""About how many series with one value a row each run has."""

Progress = Callable[[int, int], None]
"""Told the rows done and the rows in all."""

_thread_pools = cache(ThreadpoolController)
"""Finding them takes longer than all the rest of a small set-up."""


class Experiment:
    """Making one and opening its loops refuses all that can be refused. Close it when done."""

    def __init__(self, scenario: Scenario, feeder: Feeder, read_inputs: Read) -> None:
        self.scenario, self.feeder, self.read_inputs = scenario, feeder, read_inputs
        self.plugin_versions = {
            f"{choice.entry.kind} {choice.entry.name}": choice.entry.version
            for choice in scenario.choices()
        }
        with located(scenario.place), _thread_pools().limit(limits=1), ExitStack() as parts:
            self.world = world = World(scenario, feeder)
            self.row_values = width = Columns(world).size + 2 * len(feeder.loads)
            crowding = max(1, len(scenario.controllers) / FULL_BLOCKS)
            fitting = max(MIN_BLOCK_ROWS, int(BLOCK_VALUES / width / crowding))
            self.block_rows = min(MAX_BLOCK_ROWS, fitting, scenario.timeline.rows)
            if scenario.sections.forecast:
                self.read_inputs = Lookahead(world, read_inputs, self.block_rows)
            warn_of_a_silent_start(world)
            self.reach, self._optimum = Reach(world), None
            if scenario.optimum_steps:
                self._optimum = parts.enter_context(closing(OptimumSampler(world)))
            self.loops: dict[str, Loop] = {}
            """Those that it has opened, and that are in this process."""
            parts.callback(self._close_loops)
            self.close = parts.pop_all().close

    def open_loop(
        self, label: str, others: Sequence["Experiment"] = (), for_a_trace: bool = True
    ) -> Loop:
        """Set a controller up, for this experiment and for `others` of its batch."""
        worlds = [self.world, *(other.world for other in others)]
        for other in others:
            other.reach.response = self.reach.response
        with located(self.scenario.place), _thread_pools().limit(limits=1):
            self.loops[label] = Loop(worlds, label, for_a_trace)
        return self.loops[label]

    def open_loops(self) -> None:
        for label in self.scenario.controllers:
            self.open_loop(label)

    def setup_errors(self) -> list[str]:
        """Of the controllers that failed in set-up. In a run, each fails alone."""
        return [str(loop.runs[0].error) for loop in self.loops.values() if loop.has_failed]

    def estimated_bytes(self) -> int:
        scenario, feeder, world = self.scenario, self.feeder, self.world
        wide = 2 * len(feeder.ders)  # The commands.
        for quantity in Columns(world).quantities:
            site = world.sites[quantity.site]
            wide += len(site.names) * bool(quantity.stored(world))
            wide += len(site.sensed) * quantity.is_measurement_stored(world)
        run = NARROW_SERIES + len(scenario.metrics) + wide / scenario.record_steps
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

    def record(self, output: Path, block_rows: int | None = None) -> Recording:
        rows = block_rows or self.block_rows
        return Recording(self.world, self.scenario, self.plugin_versions, rows, output)

    def samples(self, inputs: Inputs, outcomes: dict[str, Outcome]) -> Samples | None:
        """The optimum at its instants in this block, and each run's distance from it.

        It also warns of limits that were out of reach, so every block must come here.
        """
        self.reach.watch(inputs, outcomes)
        return self._optimum.sample(inputs, outcomes) if self._optimum else None

    def run(
        self,
        output: Path,
        force: bool = False,
        jobs: int | None = None,
        progress: Progress | None = None,
    ) -> tuple[Path, dict[str, str]]:
        """Write the trace. Returns where it is, and the error of each run that failed."""
        recording, rows, is_whole = self.record(output), self.scenario.timeline.rows, False
        try:
            # With one thread, sums round the same everywhere.
            with threadpool_limits(1), closing(Crew(self.world, self.loops, jobs)) as crew:
                for inputs, outcomes in crew.simulate(self.read_inputs, rows, self.block_rows):
                    recording.write(inputs, outcomes, self.samples(inputs, outcomes))
                    if progress:
                        progress(inputs.first + len(inputs), rows)
            is_whole = True
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"The rows so far are in {recording.path}")
            raise
        finally:
            recording.end(is_whole)
        return recording.publish(force), recording.errors

    def _close_loops(self) -> None:
        for loop in self.loops.values():
            loop.close()


def batch_rows(cases: Sequence[Experiment]) -> int:
    """The rows of a block in which these are stepped together."""
    first, runs = cases[0], len(cases) * len(cases[0].scenario.controllers)
    return min(first.block_rows, max(MIN_BLOCK_ROWS, BATCH_VALUES // (runs * first.row_values)))
