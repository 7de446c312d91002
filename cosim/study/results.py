"""What a sweep and a tuning return. Their folder holds the same, for `cosim report`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.errors import InputError, RunError
from cosim.study.folder import MANIFEST, StudyFolder, read_manifest
from cosim.study.statistics import Row

MAX_ERRORS_SHOWN = 3


@dataclass(frozen=True, repr=False)
class Study:
    folder: Path
    name: str
    """The scenario's."""
    differences: list[Row]
    """Paired differences between controllers, as in differences.csv."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.name} in {self.folder}>"


@dataclass(frozen=True, repr=False)
class Sweep(Study):
    varied: list[str]
    """The dotted keys, each of which is also a key of every row."""
    runs: list[Row]
    """A row for each case and controller, as in summary.csv."""
    means: list[Row]
    """A row for each combination of values and controller, as in means.csv."""


@dataclass(frozen=True, repr=False)
class Tuning(Study):
    options: dict[str, dict[str, Any]]
    """The recommended table of each label: `cosim.run` takes it as `controllers`."""
    trials: list[Row]
    """Each trial's means on the tuning data, as in trials.csv."""
    held_out: list[Row]
    """The means on the held-out data of those that were run there, as in held-out.csv."""
    cost_ceiling: float | None
    method: str
    """The budget, the data and the rule of choice, in words."""
    caveats: list[str]
    """What the tuning warned of."""


def save(study: Study, folder: StudyFolder) -> None:
    folder.write_table("differences.csv", study.differences)
    folder.end({name: value for name, value in vars(study).items() if name != "folder"})


def load_study(folder: Path) -> Sweep | Tuning:
    manifest = read_manifest(folder)
    if "result" not in manifest:
        raise InputError(
            f"the {manifest['kind']} in {folder} has not ended. Run its command again to finish it"
        )
    try:
        return (Sweep if manifest["kind"] == "sweep" else Tuning)(folder, **manifest["result"])
    except TypeError:
        raise InputError(f"{folder / MANIFEST} is damaged. Run the study again") from None


def failure(headline: str, errors: list[str], folder: Path) -> RunError:
    """An error for the end of a study whose other results are all written."""
    more = len(errors) - MAX_ERRORS_SHOWN
    lines = [headline, *errors[:MAX_ERRORS_SHOWN], *[f"... and {more} more"] * (more > 0)]
    lines.append(f"The rest is in {folder}. Running the command again retries only what failed")
    error = RunError("\n".join(lines))
    error.path = folder
    return error
