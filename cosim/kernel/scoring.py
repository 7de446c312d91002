"""One run's metric plug-ins."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from cosim.kernel.block import Block
from cosim.kernel.failures import BadAnswer, failure
from cosim.kernel.world import World
from cosim.plugin.base import close_plugin
from cosim.plugin.metric import Metric, MetricContext, Rows
from cosim.series import Series


class Scoring:
    """Shows each metric every row once, and keeps their values for the present block."""

    def __init__(self, world: World, run: str, plugins: ExitStack) -> None:
        self._world, self._run = world, run
        self._metrics: dict[str, Metric] = {}
        for label, choice in world.scenario.metrics.items():
            with choice.blamed():
                self._metrics[label] = choice.make(_context(world))
            plugins.callback(close_plugin, self._metrics[label])

    def begin(self, block: Block) -> None:
        self._block, self.rows = block, 0
        """How many rows of the block every metric has a value for."""
        self._values = {label: np.empty(len(block)) for label in self._metrics}

    def score(self, rows: int) -> None:
        """Go on to `rows` rows of the block. Raises RunError if a metric fails."""
        window = slice(self.rows, rows)
        for label, metric in self._metrics.items() if rows > self.rows else ():
            try:
                self._values[label][window] = _values(metric, self._block.rows(window))
            except (Exception, SystemExit) as error:
                who = f"metric {label!r} of run {self._run!r}"
                row = self.rows + getattr(error, "row", 0)
                raise failure(
                    who, self._block.read("time_s", slice(row, row + 1)).item(), error
                ) from None
        self.rows = rows

    def series(self) -> dict[str, Series]:
        return {
            f"metrics/{label}": Series(self._values[label][: self.rows], metric.units)
            for label, metric in self._metrics.items()
        }


class _NotFinite(BadAnswer):
    row = 0


def _values(metric: Metric, rows: Rows) -> np.ndarray:
    values = np.asarray(metric.values(rows))
    if values.shape != (len(rows),) or values.dtype.kind not in "fiub":
        raise BadAnswer(
            f"values() returned {values.dtype} of shape {values.shape}. Return one real number "
            f"for each row, shape ({len(rows)},), as with .sum(axis=1)"
        )
    for row in np.flatnonzero(~(abs(values.astype(float)) <= np.finfo(np.float32).max)):
        error = _NotFinite(f"values() returned {values[row]}. Return finite numbers below 3e38")
        error.row = int(row)
        raise error
    return values


def _context(world: World) -> MetricContext:
    feeder = world.feeder
    return MetricContext(
        nodes=tuple(feeder.nodes.names),
        ders=tuple(feeder.ders.names),
        der_nodes=feeder.der_nodes.copy(),
        rating_kva=feeder.ders.rating_kva,
        v_min_pu=world.v_min_pu,
        v_max_pu=world.v_max_pu,
        limits=world.sections.limits,
        cost=world.sections.cost,
        step_s=world.timeline.step_s,
        feeder=replace(feeder),
    )
