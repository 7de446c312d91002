"""Numbers as people write them, and the evidence for a table's decimal mark."""

import math
import re
from collections.abc import Collection, Iterable

import numpy as np

MISSING = re.compile(r"|[-–—]+|-?nan|n/?a|<na>|null|none|#[a-z]+(/a|/0!|!|\?)", re.I)
_DOUBTFUL = r"[-+−–(]?[1-9]\d{0,2}[.,]\d{3}[-)]?$"
DOUBTFUL = re.compile(f"^{_DOUBTFUL}", re.M)
"""1,234 has either three decimals or none."""
_TO_ASCII = str.maketrans("−–－＋．０１２３４５６７８９", "---+.0123456789")
_ACCOUNTING = re.compile(r"^(?:\((\d[^()]*)\)|(\d.*)-)$")
"""Negative numbers, as (20.5) and 20.5-."""
_NUMBER = {
    mark: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}([{other}'’\s]\d{{3}})+|\d*)(\{mark}\d*)?(e[-+]?\d+)?", re.I
    )
    for mark, other in (".,", ",.")
}
# The mark where it cannot group thousands; or the other mark twice, as in 1,234,567.
_PROOF = {
    mark: re.compile(
        rf"^(?!{_DOUBTFUL})[-+−–(\d{other}'’\xa0\u202f ]*\{mark}[-+\deE %)]+$"
        rf"|^[-+−]?[1-9]\d{{0,2}}(\{other}\d{{3}}){{2,}}$",
        re.M,
    )
    for mark, other in (".,", ",.")
}


def proven_mark(blocks: Iterable[str]) -> str | None:
    """The decimal mark, by the first of these cells, one a line, that can be read in one way."""
    for block in blocks:
        if "." in block or "," in block:
            for mark, proof in _PROOF.items():
                if proof.search(block):
                    return mark
    return None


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
