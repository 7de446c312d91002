"""Running a study's cases on a pool of workers, and storing each result as it arrives."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.experiment.experiment import Progress
from cosim.process import cores
from cosim.scenario.paths import sources
from cosim.series import HEADINGS
from cosim.study.batching import dispatch
from cosim.study.cases import Case, Planner, check_positive
from cosim.study.folder import CaseStore, StudyFolder
from cosim.study.job import Result
from cosim.study.workers.cluster import DaskPool
from cosim.study.workers.local import LocalPool
from cosim.trace import layout
from cosim.trace.files import uninterrupted

_LOG = logging.getLogger(__name__)


class Runner:
    """Local workers start when a case needs them, and last from one `run` to the next."""

    def __init__(
        self,
        planner: Planner,
        jobs: int | None,
        scheduler: str | None,
        progress: Progress | None,
    ) -> None:
        check_positive(jobs=jobs)
        if jobs and scheduler is not None:
            raise InputError("--jobs is for local cores and --scheduler for a cluster. Keep one")
        self._planner, self._progress = planner, progress
        self._local, self._scheduler = LocalPool(jobs or cores()), scheduler

    def close(self) -> None:
        with uninterrupted():
            self._local.close()

    def run(self, cases: Sequence[Case], study: StudyFolder, store: CaseStore) -> dict[str, Result]:
        """The result of each case by its name: a stored one if that is finished, or a new one."""
        results = {case.name: found for case in cases if (found := store.finished(case.name))}
        waiting = [case for case in cases if case.name not in results]
        by_name = {case.name: case for case in cases}
        for name, result in results.items():
            self._planner.pass_on(by_name[name], result.warnings)
        with ExitStack() as stack:
            cluster = None
            if waiting and self._scheduler is not None:
                cluster = DaskPool(self._scheduler)
                stack.callback(cluster.close)
            settings = {case.setting.digest: case.setting for case in cases}.values()
            study.begin([file for own in settings for file in sources(own.scenario)])
            store.hold_only({case.name for case in cases})
            if results:
                _LOG.info("Reused %d of %d cases from %s", len(results), len(cases), store.path)
            if not waiting:
                return results
            scratch = Path(stack.enter_context(study.scratch()))
            pool = cluster or self._local
            pool.begin(waiting, scratch)
            try:
                self._report(len(results), len(cases))
                for name, result in dispatch(pool, waiting, store.keep_traces):
                    store.put(name, result, scratch / f"{name}.h5")
                    results[name] = result
                    self._planner.pass_on(by_name[name], result.warnings)
                    self._report(len(results), len(cases))
            except BaseException as error:
                self.close()  # Before the folder that they write in is removed.
                error.add_note(
                    f"{len(results)} of {len(cases)} cases are kept in {store.path}. "
                    "Run the same command to go on"
                )
                raise
        return results

    def _report(self, done: int, total: int) -> None:
        if self._progress:
            self._progress(done, total)


def rows_of(case: Case, result: Result) -> list[dict[str, Any]]:
    """A row for each controller. A run that failed has no metrics, so none can enter a mean."""
    blank = dict.fromkeys([*HEADINGS, *case.setting.scenario.metrics])
    rows = result.rows or [
        {"controller": label, "plugin": choice.entry.name, "status": layout.FAILED}
        | {"simulated_s": None, **blank, "error": result.error}
        for label, choice in case.setting.scenario.controllers.items()
    ]
    return [
        {"seed": case.seed} | row | ({} if row["status"] == layout.COMPLETE else blank)
        for row in rows
    ]
