"""Sharing a study's cases out among its workers, in batches."""

import math
from collections import deque
from collections.abc import Iterator, Sequence

from cosim.experiment.experiment import BATCH_VALUES
from cosim.plugin.controller import Agent
from cosim.study.cases import Case, Setting
from cosim.study.job import Result
from cosim.study.workers.cluster import DaskPool
from cosim.study.workers.local import LocalPool

POLL_S = 0.5
MOST_CASES = 64
"""In one batch. More gain nothing, and an interruption would lose more."""
MOST_CASES_OF_AGENTS = 8
"""Each case has agents of its own, and more of them no longer fit the processor's cache."""
FEWEST_BLOCK_ROWS = 32
"""A batch is no wider than leaves its blocks this many rows."""
FEWEST_CASES = 8
"""If fewer fit, each runs alone: so narrow a batch makes a large power flow slower."""


def largest_batch(setting: Setting) -> int:
    """How many cases of a setting fit into the memory of one batch."""
    feeder, controllers = setting.feeder, setting.scenario.controllers.values()
    row_values = 2 * (len(feeder.conductors) + len(feeder.loads) + 2 * len(feeder.ders))
    has_agents = any(issubclass(own.entry.cls, Agent) for own in controllers)
    most = MOST_CASES_OF_AGENTS if has_agents else MOST_CASES
    fitting = BATCH_VALUES // (FEWEST_BLOCK_ROWS * len(controllers) * row_values)
    return min(most, fitting) if fitting >= FEWEST_CASES else 1


def in_batches(cases: Sequence[Case], workers: int) -> list[list[Case]]:
    """Even batches of cases that differ only in their seed, enough to keep the workers busy."""
    by_setting: dict[str, list[Case]] = {}
    for case in cases:
        by_setting.setdefault(case.setting.digest, []).append(case)
    found = []
    for own in by_setting.values():
        size = min(largest_batch(own[0].setting), math.ceil(len(cases) / workers))
        size = math.ceil(len(own) / math.ceil(len(own) / size))
        found += [own[first : first + size] for first in range(0, len(own), size)]
    return found


def dispatch(
    pool: LocalPool | DaskPool, cases: Sequence[Case], keep_traces: bool
) -> Iterator[tuple[str, Result]]:
    """Keep one batch on each worker.

    A case that fails in company runs again alone. So the one at fault costs only itself, even if it
    took its worker down, and it fails just as it would in `cosim run`.
    """
    waiting = deque(in_batches(cases, max(1, len(pool.workers()))))
    busy: dict[str, list[Case]] = {}
    while waiting or busy:
        done = pool.done(list(busy), POLL_S) if busy else []
        alive, ended, has_lost = pool.workers(), [], False
        for worker in [worker for worker in busy if worker in done or worker not in alive]:
            batch = busy.pop(worker)
            results = pool.collect(worker, [case.name for case in batch])
            for case in batch:
                has_lost |= results[case.name].lost
                if len(batch) > 1 and not results[case.name].is_whole:
                    waiting.append([case])
                else:
                    ended.append((case.name, results[case.name]))
        if not has_lost:  # One that has just lost a batch is asked after before it gets another.
            for worker in alive:
                if waiting and worker not in busy:
                    batch = busy[worker] = waiting.popleft()
                    pool.submit(worker, batch[0].setting.job(batch, keep_traces))
        while waiting and not alive:
            reason = "the Dask cluster has no workers left, or no longer answers"
            ended += [(case.name, Result(error=reason, lost=True)) for case in waiting.popleft()]
        yield from ended
