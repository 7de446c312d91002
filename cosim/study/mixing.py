"""Finding out whether a batched controller lets one case of a batch affect another."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from cosim.errors import RunError
from cosim.study.cases import Case
from cosim.study.digests import digest
from cosim.study.job import Result

PROBED_SEEDS = 2
"""One would not do: a controller that follows its first case, or its worst, is right for that."""
RELATIVE_TOLERANCE = 1e-4
ABSOLUTE_TOLERANCE = 1e-8
"""Both are far above what rounding does to a metric in a stable loop."""


def twins(cases: Sequence[Case]) -> list[Case]:
    """Copies of a batched controller's first cases. A digest of its own makes each run alone."""
    setting = cases[0].setting
    (choice,) = setting.scenario.controllers.values()
    if len(cases) == 1 or not choice.entry.cls.batched:
        return []
    return [
        Case(replace(setting, digest=digest([setting.digest, case.seed])), case.seed)
        for case in cases[:PROBED_SEEDS]
    ]


def check_apart(
    case: Case, twin: Case, metrics: Sequence[str], results: Mapping[str, Result]
) -> None:
    """Raise if a case that completed in its batch gave something else alone."""
    together, alone = results[case.name], results[twin.name]
    if not together.is_whole:
        return
    (row,) = together.rows
    place = f"seed {case.seed} of {case.setting.scenario.sections.name}"
    if not alone.is_whole:
        raise RunError(
            f"{row['controller']!r} completes {place} in a batch, but fails on it alone, so its "
            f"results cannot be checked: {alone.error or alone.rows[0]['error']}"
        )
    for metric in metrics:
        one, other = row[metric], alone.rows[0][metric]
        if not math.isclose(one, other, rel_tol=RELATIVE_TOLERANCE, abs_tol=ABSOLUTE_TOLERANCE):
            raise RunError(
                f"{row['controller']!r} seems to mix the cases of a batch, so no results are "
                f"written. On {place}, its {metric} is {one:.6g} in a batch and {other:.6g} "
                "alone.\nWith batched = True, the first axis of each array is the case. Reduce "
                "along the others, as in obs.voltage_pu.max(axis=1), keep a state for each case, "
                "and draw random numbers from context.rngs. Or remove batched = True"
            )
