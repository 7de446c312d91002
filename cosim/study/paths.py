"""The input files that a scenario names, and the same scenario with those files elsewhere."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from cosim.scenario.checked import Scenario
from cosim.scenario.choices import Choice

Move = Callable[[Path], Path]


def relocated(scenario: Scenario, move: Move) -> Scenario:
    """The scenario with `move` applied to every path in it."""

    def moved(choice: Choice) -> Choice:
        return replace(choice, options=_moved(choice.options, move))

    return replace(
        scenario,
        grid=moved(scenario.grid),
        controllers={label: moved(choice) for label, choice in scenario.controllers.items()},
        profiles={name: moved(choice) for name, choice in scenario.profiles.items()},
        metrics={label: moved(choice) for label, choice in scenario.metrics.items()},
        devices={label: moved(choice) for label, choice in scenario.devices.items()},
        feeder=_moved(scenario.feeder, move),
        reader=scenario.reader and moved(scenario.reader),
    )


def input_files(scenario: Scenario) -> list[Path]:
    """What a run reads, given its feeder. A folder stands for all the files in it."""
    named: list[Path] = []

    def note(path: Path) -> Path:
        named.append(path)
        return path

    relocated(replace(scenario, feeder=None, reader=None), note)
    return [file for path in named for file in files_at(path)]


def files_at(path: Path) -> list[Path]:
    """The file itself, or those in the folder. Only `FilePath` options are absolute and exist."""
    if not path.is_absolute():
        return []
    return [path] if path.is_file() else sorted(filter(Path.is_file, path.rglob("*")))


def mirrored(path: Path, folder: Path) -> Path:
    """Where a worker on another machine keeps its copy of a file."""
    return folder / path.relative_to(path.anchor) if path.is_absolute() else path


def _moved(value: Any, move: Move) -> Any:
    if isinstance(value, Path):
        return move(value)
    if isinstance(value, BaseModel):
        return value.model_copy(update={name: _moved(item, move) for name, item in value})
    if type(value) is dict:
        return {key: _moved(item, move) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_moved(item, move) for item in value)
    return value
