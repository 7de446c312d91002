"""What the readers share in dealing with other programs' files."""

from pathlib import Path
from typing import Any

import numpy as np

import cosim

Fields = dict[str, Any]
"""One row of a table, by the names of its columns."""
Term = tuple[float, str | None]
"""As in `cosim.OwnSeries`: a factor, and the name of the shape that it multiplies, if any."""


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


def columns(rows: list[Fields]) -> dict[str, Any]:
    """Rows of fields as the keyword arguments of `cosim.Loads` or `cosim.Inverters`."""
    return {key: [row[key] for row in rows] for key in (rows[0] if rows else ())}


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def nominal_load(feeder: cosim.Feeder) -> np.ndarray:
    """Every P and then every Q, as a power flow takes them."""
    return np.r_[feeder.loads.p_kw, feeder.loads.q_kvar]
