"""A scenario as the user wrote it: a file, a bundled name or a dict, and overrides to it."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from cosim.errors import InputError, suggest
from cosim.scenario.schema import FRAMEWORK_KEYS, Sections
from cosim.text import read_text

MAX_SCENARIO_BYTES = 10_000_000
_WITH_BACKSLASH = re.compile(r'"([^"]*\\[^"]*)"')
"""A Windows path between double quotes, in which TOML takes a backslash for an escape."""
ScenarioSource = str | PathLike[str] | Mapping[str, Any]


@dataclass
class Draft:
    """Tables that are not yet checked, with where they came from."""

    tables: dict[str, Any]
    place: str
    """What error messages call it."""
    folder: Path
    """What its paths are relative to."""

    def set(self, key: str, value: Any) -> None:
        """Set a dotted key. Changing a table's `plugin` drops the options of the old one."""
        *path, last = _split_key(key)
        table = self.tables
        if path[:1] == ["controllers"]:
            self.controllers()
        for depth, part in enumerate(path):
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                above = ".".join(path[: depth + 1])
                raise InputError(f"cannot set {key}: {above} is not a table. Set {above} whole")
        if last == "plugin" and table.get("plugin", value) != value:
            kind = path[0].removesuffix("s") if path else ""
            for option in table.keys() - FRAMEWORK_KEYS.get(kind, ()):
                del table[option]
        if path == ["feeder"] and last in ("areas", "boundaries"):  # One replaces the other.
            table.pop("boundaries" if last == "areas" else "areas", None)
        table[last] = _copy(value)

    def update(self, overrides: Mapping[str, Any]) -> None:
        for key, value in overrides.items():
            self.set(key, value)

    def controllers(self) -> dict[str, Any]:
        """The `[controllers]` tables: the default ones if the scenario has none."""
        default = Sections.model_fields["controllers"].default
        tables = self.tables.setdefault("controllers", _copy(default))
        if not isinstance(tables, dict):
            raise InputError(f"{self.place}: controllers: write each as [controllers.LABEL]")
        return tables


def bundled() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    folder = package / "scenarios"
    if not folder.is_dir():  # A checkout keeps them beside the package.
        folder = package.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def file_of(source: str | PathLike[str]) -> Path | None:
    """The file of this name, or else that of the bundled scenario."""
    path = Path(source).expanduser()
    return path if path.is_file() else bundled().get(str(source))


def read_draft(source: ScenarioSource | Draft) -> Draft:
    if isinstance(source, Draft):
        return Draft(_copy(source.tables), source.place, source.folder)
    if isinstance(source, Mapping):
        return Draft({"name": "scenario"} | _copy(source), "scenario", Path.cwd())
    named, path = Path(source).expanduser(), file_of(source)
    if path is None:
        raise InputError(
            f"{source} is neither a file nor a bundled scenario. "
            + suggest(str(source), [*bundled(), *map(str, named.parent.glob("*.toml"))])
        )
    text = read_text(path, max_bytes=MAX_SCENARIO_BYTES)
    try:
        tables = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{source}: {error}. {_mend(text, str(error))}") from None
    if not tables:
        raise InputError(f"{source} is empty. `cosim new scenario` writes one to start from")
    folder = path.resolve().parent
    if path != named:  # A bundled scenario's tables lie beside it, but the paths in --set do not.
        feeder = tables.get("feeder", {})
        if "buses" in feeder:
            feeder |= {key: str(folder / feeder[key]) for key in ("source", "buses")}
        folder = Path.cwd()
    return Draft({"name": path.stem} | tables, str(source), folder)


def _mend(text: str, error: str) -> str:
    number = re.search(r"at line (\d+)", error)
    line = text.rstrip().split("\n")[: int(number[1]) if number else None][-1]
    if quoted := _WITH_BACKSLASH.search(line):
        return f"Between double quotes a backslash starts an escape. Write '{quoted[1]}'"
    return (
        "Correct the TOML: text needs straight quotes, and a backslash in a path needs "
        "'single' ones"
    )


def parse_value(text: str) -> Any:
    """A TOML value, or else the bare word. Quotes that TOML cannot read are taken off a path."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        quoted = _WITH_BACKSLASH.fullmatch(text.strip())
        return quoted[1] if quoted else text.strip()


def _split_key(key: str) -> list[str]:
    try:
        table = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        raise InputError(
            f"{key!r} is not a dotted key. Write it like sensors.voltage_noise_pu"
        ) from None
    parts = []
    while isinstance(table, dict):
        part, table = next(iter(table.items()))
        parts.append(part)
    return parts


def _copy(value: Any) -> Any:
    """Copy nested tables, but not an object inside them such as a pandapower network."""
    is_table = type(value) is dict or (isinstance(value, Mapping) and not isinstance(value, dict))
    return {key: _copy(item) for key, item in value.items()} if is_table else value
