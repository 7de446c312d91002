"""A batch of cases as it travels to a worker, what the worker does with it, and what comes back."""

import pickle
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path, PurePath
from typing import Any

from cosim.errors import InputError, RunError
from cosim.experiment.batch import batches, run_batch
from cosim.experiment.setup import prepared
from cosim.scenario.paths import relocated
from cosim.study.code import importable
from cosim.study.digests import file_digest
from cosim.study.paths import mirrored

MAX_WARNINGS = 20


@dataclass(frozen=True)
class Job:
    """Its paths are pure ones of the user's system, which need not be the worker's."""

    seeds: dict[str, int]
    """Of each case, by its name."""
    pickled: bytes
    """The scenario and its feeder. They can be unpickled only once `modules` can be imported."""
    modules: dict[str, PurePath]
    """The user's own code, by module name."""
    files: dict[PurePath, str]
    """The digest of each of those files, and of each input file."""
    cosim_version: str
    keep_trace: bool


@dataclass(frozen=True)
class Result:
    rows: list[dict[str, Any]] = field(default_factory=list)
    """The metrics of each run."""
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    """Why there are no rows."""
    lost: bool = False
    """Whether that is the worker's doing, and not the scenario's or a plug-in's."""

    @property
    def is_whole(self) -> bool:
        return bool(self.rows) and not any("error" in row for row in self.rows)


def execute(job: Job, scratch: Path, copies: Path | None = None) -> dict[str, Result]:
    """Run a job, on the user's files or on `copies`. A trace to keep is left as scratch/NAME.h5."""
    with warnings.catch_warnings(record=True) as caught:
        rows: dict[str, list[dict[str, Any]]] = {}
        failure = Result()
        try:
            rows = _simulate(job, scratch, copies)
        except InputError as error:
            failure = Result(error=str(error))
        except RunError as error:
            failure = Result(error=str(error), lost=True)
        except (Exception, SystemExit) as error:
            failure = Result(error=f"{type(error).__name__}: {error}", lost=True)

    def at_home(message: object) -> str:
        text = str(message)
        if copies:
            for path in job.files:
                text = text.replace(str(mirrored(path, copies)), str(path))
        return text.replace(str(copies), "") if copies else text

    told = list(dict.fromkeys(at_home(warning.message) for warning in caught))[:MAX_WARNINGS]
    for row in (row for own in rows.values() for row in own if "error" in row):
        row["error"] = at_home(row["error"])
    reason = failure.error and at_home(failure.error)
    return {name: Result(rows.get(name, []), told, reason, failure.lost) for name in job.seeds}


def _simulate(job: Job, scratch: Path, copies: Path | None) -> dict[str, list[dict[str, Any]]]:
    def here(path: PurePath) -> Path:
        return mirrored(path, copies) if copies else Path(path)

    def check_files() -> None:
        for path, expected in job.files.items():
            if not here(path).is_file() or file_digest(here(path)) != expected:
                raise RunError(f"{path} changed while the study ran. Run the study again")

    if version("gridcosim") != job.cosim_version:
        raise RunError(
            f"the worker has cosim {version('gridcosim')}. Install {job.cosim_version} there"
        )
    check_files()
    rows: dict[str, list[dict[str, Any]]] = {}
    modules = {name: here(path) for name, path in job.modules.items()}
    with importable(modules), ExitStack() as stack:
        scenario, feeder = pickle.loads(job.pickled)
        local = relocated(scenario, here)
        as_written = relocated(scenario, lambda path: Path(str(path)))
        names, cases = list(job.seeds), []
        for seed in job.seeds.values():  # Profiles' values are checked as they are read.
            case, _ = stack.enter_context(prepared(local.with_seed(seed), feeder, is_alone=False))
            # The trace names the user's files, wherever it is made, and the cost's base as used.
            case.scenario = replace(as_written, sections=case.scenario.sections)
            cases.append(case)
        for batch in batches(cases):
            outputs = [scratch / f"{names[number]}.h5" for number in batch if job.keep_trace]
            for output in outputs:  # An earlier attempt at this case may have left one.
                output.unlink(missing_ok=True)
            found = run_batch([cases[number] for number in batch], outputs)
            rows |= {names[number]: own for number, own in zip(batch, found, strict=True)}
    check_files()
    return rows
