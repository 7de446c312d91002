"""Running a batch: experiments that differ only in their seed, stepped as one."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from cosim.experiment.experiment import Experiment, batch_rows
from cosim.experiment.scorekeeping import Scorekeeper
from cosim.physics.feeder import Feeder
from cosim.trace import layout


def batches(cases: Sequence[Experiment]) -> list[list[int]]:
    """The indices of those that can be stepped together. A seed may place PV, or settle taps."""
    groups: list[list[int]] = []
    for number, case in enumerate(cases):
        kin = (group for group in groups if _are_equal(cases[group[0]].feeder, case.feeder))
        if group := next(kin, None):
            group.append(number)
        else:
            groups.append([number])
    return groups


def _are_equal(one: Feeder, other: Feeder) -> bool:
    """Of two feeders that one scenario made from one source."""
    return (
        one.attachments == other.attachments
        and all(
            np.array_equal(values, getattr(getattr(other, table), name))
            for table in ("nodes", "ders", "loads")
            for name, values in vars(getattr(one, table)).items()
        )
        and not (one.terminals.admittance != other.terminals.admittance).nnz
    )


def run_batch(
    cases: Sequence[Experiment], outputs: Sequence[Path] | None
) -> list[list[dict[str, Any]]]:
    """The metrics of each case's runs. Without `outputs`, no trace is written."""
    first, labels = cases[0], list(cases[0].scenario.controllers)
    keepers = [{label: Scorekeeper(case.scenario, label) for label in labels} for case in cases]
    block_rows, is_whole = batch_rows(cases), False
    with threadpool_limits(1), ExitStack() as stack:
        loops = {label: first.open_loop(label, cases[1:], bool(outputs)) for label in labels}
        recordings = []
        for case, output in zip(cases, outputs, strict=True) if outputs else ():
            recordings.append(recording := case.record(output, block_rows))
            stack.callback(lambda own=recording: own.end(is_whole))  # type: ignore[misc]
        going_on = [list(labels) for _ in cases]
        for start, count in first.scenario.timeline.blocks(block_rows):
            inputs = [case.read_inputs(start, count) for case in cases]
            needed = {label for own in going_on for label in own}
            by_label = {label: loops[label].advance(inputs) for label in labels if label in needed}
            for number, case in enumerate(cases):
                outcomes = {label: by_label[label][number] for label in going_on[number]}
                going_on[number] = [label for label, own in outcomes.items() if not own.error]
                samples = case.samples(inputs[number], outcomes)
                for label, outcome in outcomes.items():
                    keepers[number][label].add(inputs[number], outcome.series, samples)
                if recordings:
                    recordings[number].write(inputs[number], outcomes, samples)
        is_whole = True
    for recording in recordings:
        recording.publish(force=False)

    def row(number: int, label: str) -> dict[str, Any]:
        error = loops[label].runs[number].error
        keeper = keepers[number][label]
        return keeper.row(layout.FAILED, str(error)) if error else keeper.row(layout.COMPLETE)

    return [[row(number, label) for label in labels] for number in range(len(cases))]
