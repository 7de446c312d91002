"""What the readers share in dealing with other programs' files."""

import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import cosim


def listed(names: list[str]) -> str:
    """The first few names, and how many more there are."""
    names = list(dict.fromkeys(names))
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


class Notes:
    """What a reader leaves out or simplifies: one warning for each reason, with the names."""

    def __init__(self, source: object) -> None:
        self._source = source
        self._names: dict[str, list[str]] = defaultdict(list)

    def add(self, reason: str, name: str) -> None:
        self._names[reason].append(name)

    def warn(self) -> None:
        for reason, names in self._names.items():
            warnings.warn(f"{self._source}: {reason}: {listed(names)}", stacklevel=2)


def read_script(path: Path, max_bytes: int) -> str:
    """The text of a program's input. Its syntax is ASCII, so a code page only affects comments."""
    try:
        return cosim.read_text(path, max_bytes=max_bytes)
    except cosim.InputError as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        return cosim.read_text(path, "latin-1", max_bytes)


def has_suffix(source: object, *suffixes: str) -> bool:
    return isinstance(source, Path) and source.suffix.lower() in suffixes


def columns(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Rows of fields as the keyword arguments of `cosim.Loads` or `cosim.Inverters`."""
    return {key: [row[key] for row in rows] for key in (rows[0] if rows else ())}
