"""Numbers as people write them."""

import math
import re
from collections.abc import Collection

import numpy as np

MISSING = re.compile(r"|[-–—]+|-?nan|n/?a|<na>|null|none|#[a-z]+(/a|/0!|!|\?)", re.I)
_TO_ASCII = str.maketrans("−–－＋．０１２３４５６７８９", "---+.0123456789")
_ACCOUNTING = re.compile(r"^(?:\((\d[^()]*)\)|(\d.*)-)$")
"""Negative numbers, as (20.5) and 20.5-."""
_NUMBER = {
    mark: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}([{other}'’\s]\d{{3}})+|\d*)(\{mark}\d*)?(e[-+]?\d+)?", re.I
    )
    for mark, other in (".,", ",.")
}


def parse_numbers(block: str, mark: str, missing: Collection[str] = ()) -> np.ndarray:
    """Cells, one a line: NaN where one is missing, and infinity where it is something else."""
    try:
        if "_" in block or (mark == "," and "." in block):
            raise ValueError
        return np.array(block.replace(mark, ".").split("\n"), float)
    except ValueError:
        cells = block.split("\n")
        return np.array([math.nan if cell in missing else _number(cell, mark) for cell in cells])


def _number(cell: str, mark: str) -> float:
    if MISSING.fullmatch(cell):
        return math.nan
    digits = _ACCOUNTING.sub(r"-\1\2", cell.translate(_TO_ASCII)).removesuffix("%").rstrip()
    if not _NUMBER[mark].fullmatch(digits):
        return math.inf
    try:
        number = float(re.sub(rf"[^-+\deE{mark}]", "", digits).replace(",", "."))
    except ValueError:
        return math.inf
    return number / 100 if cell.endswith("%") else number
