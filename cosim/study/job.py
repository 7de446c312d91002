"""One case as it travels to a worker, what the worker does with it, and what comes back."""

import pickle
import warnings
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from typing import Any

from cosim.errors import InputError, RunError
from cosim.experiment.setup import prepared
from cosim.scenario.paths import relocated
from cosim.study.code import importable
from cosim.study.digests import file_digest
from cosim.study.paths import mirrored
from cosim.trace.reader import Trace

MAX_WARNINGS = 20


@dataclass(frozen=True)
class Job:
    """Its paths are pure ones of the user's system, which need not be the worker's."""

    name: str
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


def execute(job: Job, scratch: Path, copies: Path | None = None) -> Result:
    """Run a job, on the user's files or on `copies`. A trace to keep is left as scratch/NAME.h5."""
    with warnings.catch_warnings(record=True) as caught, TemporaryDirectory(dir=scratch) as folder:
        output = (scratch if job.keep_trace else Path(folder)) / f"{job.name}.h5"
        try:
            result = Result(_simulate(job, output, copies))
        except InputError as error:
            result = Result(error=str(error))
        except RunError as error:
            result = Result(error=str(error), lost=True)
        except (Exception, SystemExit) as error:
            result = Result(error=f"{type(error).__name__}: {error}", lost=True)

    def at_home(message: object) -> str:
        text = str(message)
        if copies:
            for path in job.files:
                text = text.replace(str(mirrored(path, copies)), str(path))
        return text.replace(str(copies), "") if copies else text

    told = list(dict.fromkeys(at_home(warning.message) for warning in caught))[:MAX_WARNINGS]
    rows = [
        row | {"error": at_home(row["error"])} if "error" in row else row for row in result.rows
    ]
    return Result(rows, told, result.error and at_home(result.error), result.lost)


def _simulate(job: Job, output: Path, copies: Path | None) -> list[dict[str, Any]]:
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
    with importable({name: here(path) for name, path in job.modules.items()}):
        scenario, feeder = pickle.loads(job.pickled)
        if not job.keep_trace:  # Metrics come from series that are never thinned.
            scenario = replace(scenario, record_steps=scenario.timeline.rows)
        with prepared(relocated(scenario, here), feeder) as (experiment, inputs):
            inputs.check(experiment.block_rows)
            # The trace names the user's files, wherever it is made, and the cost's base as used.
            as_written = relocated(scenario, lambda path: Path(str(path)))
            experiment.scenario = replace(as_written, sections=experiment.scenario.sections)
            experiment.run(output, jobs=1)
    check_files()
    return Trace(output).metrics()
