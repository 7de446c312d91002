"""The input files that a scenario names, and the same scenario with those files elsewhere."""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

from pydantic import BaseModel

from cosim.plugin.loading import imported_files
from cosim.scenario.checked import Scenario
from cosim.scenario.choices import Choice
from cosim.scenario.source import file_of

Move = Callable[[Any], Path]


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
    named = _paths_in(replace(scenario, feeder=None, reader=None))
    return [file for path in named for file in files_at(path)]


def sources(scenario: Scenario) -> list[Path]:
    """Each file or folder that the scenario is made from: its own, its inputs and its code."""
    modules = (sys.modules.get(choice.entry.cls.__module__) for choice in scenario.choices())
    code = [Path(file) for module in modules if (file := getattr(module, "__file__", None))]
    own = file_of(scenario.place)
    return [*([own] if own else []), *_paths_in(scenario), *code, *imported_files()]


def _paths_in(scenario: Scenario) -> list[Path]:
    named: list[Path] = []

    def note(path: Path) -> Path:
        named.append(path)
        return path

    relocated(scenario, note)
    return named


def files_at(path: Path) -> list[Path]:
    """The file itself, or those in the folder. Only `FilePath` options are absolute and exist."""
    if not path.is_absolute():
        return []
    return [path] if path.is_file() else sorted(filter(Path.is_file, path.rglob("*")))


def _moved(value: Any, move: Move) -> Any:
    if isinstance(value, PurePath):
        return move(value)
    if isinstance(value, BaseModel):
        return value.model_copy(update={name: _moved(item, move) for name, item in value})
    if type(value) is dict:
        return {key: _moved(item, move) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_moved(item, move) for item in value)
    return value
