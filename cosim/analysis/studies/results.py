"""What a sweep, a tuning and the bench return. Their folder holds the same, for `cosim report`."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.analysis.studies.rows import Goal, Row
from cosim.errors import InputError

MANIFEST = "study.json"
FORMAT_VERSION = 1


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
    """The ceiling, if it is on the mean cost."""
    method: str
    """The budget, the data and the rule of choice, in words."""
    caveats: list[str]
    """What the tuning warned of."""
    aim: str = "violation_pu_s"
    ceiling_on: str = "mean_cost"
    ceiling: float | None = None
    higher_is_better: Sequence[str] = ()
    """Those of `aim` and `ceiling_on` in which it is."""

    @property
    def goal(self) -> Goal:
        return Goal(self.aim, self.ceiling_on, self.higher_is_better)


@dataclass(frozen=True, repr=False)
class Bench(Study):
    means: list[Row]
    """A row for each task and controller, as in means.csv."""
    reference: str
    """The controller that is second in every difference."""
    judged: dict[str, list[str]]
    """The metrics that are compared in each task."""
    about: dict[str, str]
    """Each task in a sentence."""
    caveats: list[str]
    """How this run departs from the whole suite."""


def load_study(folder: Path) -> Sweep | Tuning | Bench:
    manifest = read_manifest(folder)
    if "result" not in manifest:
        raise InputError(
            f"the {manifest['kind']} in {folder} has not ended. Run its command again to finish it"
        )
    try:
        kinds: dict[str, Any] = {"sweep": Sweep, "tuning": Tuning, "bench": Bench}
        return kinds[manifest["kind"]](folder, **manifest["result"])
    except (KeyError, TypeError):
        raise InputError(f"{folder / MANIFEST} is damaged. Run the study again") from None


def read_manifest(folder: Path) -> dict[str, Any]:
    """`kind`, and `result` once the study has ended."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} has no {MANIFEST}. Give a folder from `cosim sweep` or `tune`")
    manifest = read_json(path)
    if "kind" not in manifest or "format_version" not in manifest:
        raise InputError(f"{path} is damaged. Run the study again: finished cases are kept")
    if manifest["format_version"] != FORMAT_VERSION:
        raise InputError(f"{path} is from a newer cosim. Upgrade cosim")
    return manifest


def read_json(path: Path) -> dict[str, Any]:
    """Empty if the file is missing or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
