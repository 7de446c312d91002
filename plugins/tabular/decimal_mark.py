"""Whether the decimal mark of a column is the point or the comma."""

import re
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import cosim

if TYPE_CHECKING:
    from .table import Table

_DOUBTFUL = r"[-+−–(]?[1-9]\d{0,2}[.,]\d{3}[-)]?$"
_DOUBTFUL_CELL = re.compile(f"^{_DOUBTFUL}", re.M)
"""1,234 has either three decimals or none."""
_GROUP_DIGITS = 3
_DOTTED_DATE = re.compile(r"\d\.\d\d?\.\d\d")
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


def decimal_mark(table: "Table", column: int) -> str:
    """As the user states it, or the column proves it, or other columns do; or else by habit."""
    blocks = table.blocks[column]
    has_commas = any("," in block for block in blocks)
    if column in table.typed:
        if has_commas:
            _refuse_text_among_numbers(table, column)
        return "."
    if table.decimal or not (has_commas or any("." in block for block in blocks)):
        return table.decimal or "."
    if mark := proven_mark(blocks):
        return mark
    if not any(map(_DOUBTFUL_CELL.search, blocks)):
        return "."
    marks = table.proven_marks
    return next(iter(marks)) if len(marks) == 1 else _mark_by_habit(table, column)


def _refuse_text_among_numbers(table: "Table", column: int) -> None:
    """The spreadsheet may have misread the cells that it did convert."""
    row, cell = next((row, cell) for row, cell in enumerate(table.cells(column)) if "," in cell)
    raise cosim.InputError(
        f"{table.place(row)}, {table.label(column)}: {cell!r} is stored as text, among numbers. "
        "Store it as a number, and check the others"
    )


def _mark_by_habit(table: "Table", column: int) -> str:
    """For a column in which every number with a mark is like 1.234."""
    cells, separator = list(table.cells(column)), table.separator
    doubtful = [row for row, cell in enumerate(cells) if _DOUBTFUL_CELL.match(cell)]
    cell = cells[doubtful[0]]
    mark, other = ",." if "," in cell else ".,"
    whole_lengths = [len(digits) for own in cells if (digits := own.lstrip("-+−")).isdecimal()]
    if mark == "." and max(whole_lengths, default=0) > _GROUP_DIGITS and separator != ";":
        return "."  # What writes 1200 groups no thousands.
    has_hundreds = _GROUP_DIGITS in whole_lengths
    # What pads 1.02 to 1.020 would not leave 980 without its three zeros.
    is_padded = bool(whole_lengths) and any(cells[row].endswith("0") for row in doubtful)
    first_row = "\n".join(next(table.cells(k)) for k in range(len(table.header)))
    is_continental = separator == ";" or bool(_DOTTED_DATE.search(first_row))
    grouping_mark = "." if is_continental else ","
    if has_hundreds and is_padded and mark == grouping_mark:
        return other
    doubt = (
        f"{table.place(doubtful[0])}, {table.label(column)}: {cell!r} may have three decimals "
        f"or none. Write {cell}0 or {cell.replace(mark, '')}"
    )
    if table.has_options:
        doubt += f', or set decimal = "{mark}" or "{other}"'
    if (
        mark == ","
        or separator == ";"
        or (has_hundreds and (is_padded or separator != ","))
        or (is_continental and is_padded)
    ):
        raise cosim.InputError(doubt)
    if (is_continental or is_padded) and separator != ",":
        warnings.warn(f"{doubt}. It is read with three decimals", stacklevel=2)
    return "."
