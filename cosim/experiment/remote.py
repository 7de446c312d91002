"""Runs in a worker process: this process's handle on them, and the worker's side.

A run cannot be copied while it is under way. The worker sets it up again and *rehearses* it: it
repeats the blocks that the run has done. It takes the run over only if every value is the same.
"""

import io
import pickle
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing, redirect_stdout
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from cosim.kernel.inputs import Inputs
from cosim.kernel.loop import Loop
from cosim.kernel.run import Outcome
from cosim.kernel.spool import Spool
from cosim.kernel.world import World
from cosim.plugin.packing import pack
from cosim.process import Worker, WorkerDied, resources, sendable

Done = tuple[Inputs, dict[str, Outcome]]
"""A block, with the outcome of each run."""


class Remote:
    def __init__(self, labels: list[str]) -> None:
        self.labels = labels
        """Of the runs that it has, and that have not failed."""
        self.worker = Worker()

    def rehearse(self, world: World, blocks: list[Done]) -> None:
        scenario = world.scenario
        own = replace(
            scenario,
            sections=scenario.sections.model_copy(update={"feeder": {}}),
            controllers={label: scenario.controllers[label] for label in self.labels},
            feeder=None,
            reader=None,
            profiles={},
        )
        # Any other filter is applied here, and would only make the worker import its library.
        filters = [
            rule
            for rule in warnings.filters
            if rule[0] == "error" or rule[2].__module__ == "builtins"
        ]
        parcel = pack((own, world.feeder, filters))
        self.worker.submit(_rehearse, parcel, [inputs for inputs, _ in blocks])

    def take_over(self, blocks: list[Done]) -> dict[str, str]:
        """Keep the runs that it rehearsed rightly. Returns why it did not, for each other one."""
        try:
            (rehearsed,) = self.worker.answers()
        except WorkerDied as death:
            rehearsed = f"the worker {death}"
        refused = {}
        for label in self.labels:
            if isinstance(rehearsed, str):
                refused[label] = rehearsed
                continue
            for (_, outcomes), again in zip(blocks, rehearsed, strict=True):
                if label not in refused and (why := _difference(outcomes[label], again[label])):
                    refused[label] = why
        self.labels = [label for label in self.labels if label not in refused]
        return refused

    def submit(self, inputs: Inputs | None) -> None:
        if inputs is not None and self.labels:
            self.worker.submit(_advance, self.labels, inputs)

    def collect(self) -> dict[str, Outcome]:
        outcomes: dict[str, Outcome] = {}
        try:
            for answer in self.worker.answers():
                match answer:
                    case _Warned():
                        answer.warn()
                    case label, Outcome() as outcome:
                        outcomes[label] = outcome
                    case label, piece:
                        spool = outcomes[label].spool or Spool()
                        spool.add(*piece)
                        outcomes[label] = outcomes[label]._replace(spool=spool)
        except WorkerDied as death:
            for label in self.labels:
                outcomes[label] = Outcome({}, f"run {label!r} failed: its process {death}")
        self.labels = [label for label in self.labels if not outcomes[label].error]
        return outcomes


def _difference(first: Outcome, again: Outcome) -> str | None:
    """Diagnostics do not count, because they may hold such things as a solver's time."""
    if again.error:
        return again.error
    for name, own in first.series.items():
        values = again.series[name].values if name in again.series else np.empty(0)
        if not name.startswith("diagnostics/") and not np.array_equal(own.values, values, True):
            return f"a second instance gave another {name}"
    return None


class _Warned(NamedTuple):
    message: Warning
    file: str
    line: int

    def warn(self) -> None:
        """As if it had been given here, so that one that was shown already is not repeated."""
        modules = (getattr(module, "__dict__", {}) for module in list(sys.modules.values()))
        names = next((own for own in modules if own.get("__file__") == self.file), globals())
        shown = names.setdefault("__warningregistry__", {})
        category = type(self.message)
        warnings.warn_explicit(
            self.message, category, self.file, self.line, names["__name__"], shown
        )


# What follows runs in the worker.

_loops: dict[str, Loop] = {}
_warned: list[_Warned] = []


def _rehearse(parcel: bytes, blocks: list[Inputs]) -> Iterator[list[dict[str, Outcome]] | str]:
    """Yields the outcomes of each block, or else what went wrong."""
    warnings.showwarning = _note
    rehearsed: list[dict[str, Outcome]] | str
    try:
        scenario, feeder, filters = pickle.loads(parcel)
        warnings.resetwarnings()
        warnings.filters[:] = filters  # type: ignore[index]
        resources.enter_context(threadpool_limits(1))
        world = World(scenario, feeder)
        for label in scenario.controllers:
            _loops[label] = resources.enter_context(closing(Loop([world], label)))
        with redirect_stdout(io.StringIO()):
            rehearsed = [
                {
                    label: loop.advance([inputs])[0]._replace(spool=None)
                    for label, loop in _loops.items()
                }
                for inputs in blocks
            ]
    except (Exception, SystemExit) as error:
        rehearsed = f"{type(error).__name__}: {error}"
    yield rehearsed


def _advance(labels: list[str], inputs: Inputs) -> Iterator[Any]:
    """Yields each label with its outcome and with each piece of its spool, and then warnings."""
    for label in _loops.keys() - labels:
        _loops.pop(label).close()
    _warned.clear()  # Any from before are of a rehearsal, and so were given by the first instance.
    for label in labels:
        outcome = _loops[label].advance([inputs])[0]
        yield label, outcome._replace(spool=None)
        for piece in outcome.spool.pieces() if outcome.spool else ():
            yield label, piece
    yield from _warned


def _note(message: Any, category: type, filename: str, lineno: int, *_: Any, **__: Any) -> None:
    _warned.append(_Warned(sendable(message, UserWarning), filename, lineno))
