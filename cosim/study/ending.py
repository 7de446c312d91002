"""How a study ends: with its result saved, or with an error."""

from pathlib import Path

from cosim.analysis.studies.results import Study
from cosim.errors import RunError
from cosim.study.folder import StudyFolder

MAX_ERRORS_SHOWN = 3


def save(study: Study, folder: StudyFolder) -> None:
    folder.write_table("differences.csv", study.differences)
    folder.end({name: value for name, value in vars(study).items() if name != "folder"})


def failure(headline: str, errors: list[str], folder: Path) -> RunError:
    """An error for the end of a study whose other results are all written."""
    more = len(errors) - MAX_ERRORS_SHOWN
    lines = [headline, *errors[:MAX_ERRORS_SHOWN], *[f"... and {more} more"] * (more > 0)]
    lines.append(f"The rest is in {folder}. Running the command again retries only what failed")
    error = RunError("\n".join(lines))
    error.path = folder
    return error
