"""What is one case's own in a loop: its scores, its diagnostics, and whether it has failed."""

import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.errors import RunError
from cosim.kernel.block import Block
from cosim.kernel.cursor import Cursor
from cosim.kernel.diagnostics import Diagnostics
from cosim.kernel.extremes import Extremes
from cosim.kernel.scoring import Scoring
from cosim.kernel.spool import Spool
from cosim.kernel.world import World
from cosim.series import Series


class Outcome(NamedTuple):
    """The rows of a block that a run finished, as they are stored, and why it stopped if it did."""

    series: dict[str, Series]
    error: str | None = None
    extremes: dict[str, Series] = {}
    """Over the run so far."""
    spool: Spool | None = None
    """The diagnostics, if they were too wide to be among `series`."""
    rows_that_fit: int = sys.maxsize
    """The longest block whose diagnostics would need no spool."""


class Run:
    """One controller on one seed."""

    def __init__(self, world: World, label: str, now: Cursor, plugins: ExitStack) -> None:
        self.world, self.label = world, label
        self.error: RunError | None = None
        self.rows = world.timeline.rows
        """How many it has, or will have unless it fails."""
        self.diagnostics = Diagnostics(now, len(world.feeder.areas))
        self.scoring, self.extremes = Scoring(world, label, plugins), Extremes(world)
        self._has_warned = self.has_warned_of_overload = False

    def begin(self, block: Block) -> None:
        self.block = block
        self.scoring.begin(block)
        self.diagnostics.begin(block)

    def warn_once(self, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(message, stacklevel=2)

    def warn_of_the_whole(self) -> None:
        if not self.has_warned_of_overload and (overload := self.extremes.unwatched_overload()):
            self.has_warned_of_overload = True
            warnings.warn(f"run {self.label!r} {overload}", stacklevel=1)


class AllFailed(Exception):
    """No case of the loop is left."""


class Runs(Sequence[Run]):
    """The cases of one loop. One that fails stays in its arrays, but nothing of it is used."""

    def __init__(self, runs: Iterable[Run], now: Cursor) -> None:
        self._runs, self._now = list(runs), now
        self.failed: list[int] = []

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, case: int) -> Run:  # type: ignore[override]
        return self._runs[case]

    def fail(self, cases: Iterable[int], error: RunError, rows: int | None = None) -> None:
        """They keep `rows` rows; by default those before the present one."""
        for case in cases:
            if case not in self.failed:
                self.failed.append(case)
                self[case].error, self[case].rows = error, self._now.row if rows is None else rows

    def stop_if_all_failed(self) -> None:
        if len(self.failed) == len(self):
            raise AllFailed

    def have_failed(self, cases: Iterable[int]) -> bool:
        return all(self[case].error for case in cases)

    def sink(
        self, cases: Sequence[int], is_batched: bool, area: int | None = None
    ) -> Callable[[str, ArrayLike, str], None]:
        """Where a plug-in that serves these cases records. A batched one has a value for each."""
        records = [self[case].diagnostics.record for case in cases]
        if not is_batched:
            return partial(records[0], area)

        def record(name: str, values: ArrayLike, units: str) -> None:
            by_case = np.full(len(cases), values) if np.ndim(values) == 0 else np.asarray(values)
            if len(by_case) != len(cases):
                raise ValueError(f"diagnostic {name!r} needs a leading axis of {len(cases)} cases")
            for own, value in zip(records, by_case, strict=True):
                own(area, name, value, units)

        return record
