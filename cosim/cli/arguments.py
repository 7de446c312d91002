"""Arguments that several commands share."""

import glob
import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from cosim.errors import InputError


def expanded(paths: list[Path] | None) -> list[Path]:
    """With wildcards expanded, which the shells of Windows leave to the program."""
    return [match for path in paths or () for match in _matches(path)]


def _matches(path: Path) -> list[Path]:
    pattern = os.path.expanduser(path)
    if os.path.lexists(pattern):
        return [path]
    # Brackets are wildcards too, unless they are part of a folder's name.
    found = glob.glob(pattern.replace("[", "[[]"), recursive=True) or glob.glob(pattern)
    return [Path(match) for match in sorted(found)] or [path]


def _one_match(name: Any) -> Any:
    first, *others = _matches(Path(name))
    if others:
        raise InputError(f"{name} matches {1 + len(others)} files, such as {first}. Name one")
    return name if first == Path(name) else type(name)(first)


Scenario = Annotated[
    str, Argument(help="A TOML file, or the name of a bundled scenario.", callback=_one_match)
]
TraceFile = Annotated[Path, Argument(help="A trace file (.h5).", callback=_one_match)]
Controllers = Annotated[
    list[str] | None,
    Option(
        "--controller",
        "-c",
        metavar="LABEL",
        help="Run only this controller: a label of the scenario or a plug-in's name. Repeatable.",
    ),
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a dotted key of the scenario. Repeatable."),
]
Plugins = Annotated[
    list[Path] | None,
    Option(
        "--plugin",
        metavar="FILE.py",
        help="Load plug-ins from a file. Repeatable.",
        callback=expanded,
    ),
]
Force = Annotated[bool, Option("--force", help="Replace the output if it exists.")]
Optimum = Annotated[bool, Option("--optimum", help="Also solve the optimum at sampled instants.")]
Jobs = Annotated[
    int | None, Option(min=1, help="The most local processes. Default: one for each core.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster (extra: dask).")
]


def split_setting(setting: str, flag: str) -> tuple[str, str]:
    key, equals, value = setting.partition("=")
    if not equals:
        raise InputError(f"{flag} {setting}: write KEY=VALUE, as in {flag} time.duration=1h")
    return key.strip(), value


def overrides_of(settings: list[str] | None) -> dict[str, Any]:
    from cosim.scenario.source import parse_value

    pairs = (split_setting(setting, "--set") for setting in settings or ())
    return {key: parse_value(value) for key, value in pairs}
