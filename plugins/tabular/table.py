"""A table that has been read."""

import re
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

import cosim

from .files import quoted
from .numbers import DOUBTFUL, MISSING, parse_numbers, proven_mark
from .units import UNIT, Titles, is_unit

_NAMES_THINGS = re.compile(
    r"((from|to)[ _]?)?(bus|node)|name|(\w+[ _])?id|meter|version|phases?|date|datum|(uhr)?zeit"
)
_WITH_UNIT = re.compile(rf"^([-+]?)([$€£]?) ?(.*\d) ?(?![e%])({UNIT})?$", re.I | re.M)


@dataclass(frozen=True, eq=False)
class Table:
    """The rows below the header. Rows and columns are counted from 0."""

    path: Path
    header: tuple[str, ...]
    """One name for each column; all are "" when the file has no header."""
    units: tuple[str, ...]
    """What the rows between the header and the data say of each column, or ""."""
    lines: np.ndarray
    """The line of the file on which each row begins."""
    blocks: list[list[str]]
    """For each column, runs of cells joined by "\\n", which is far smaller than the cells."""
    titles: Titles = ()
    """The cells of the rows above the header, and of the first comments and notes below it."""
    separator: str = ""
    decimal: str | None = None
    typed: Collection[int] = ()
    """The columns that the file stores as numbers, which leaves no doubt about their mark."""
    is_code_page_guessed: bool = False
    has_options: bool = False
    """Whether the user can set decimal and encoding, so that messages may offer them."""
    line_word: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        """The file and line of a row, to begin a message."""
        return f"{self.path}, {self.line_word} {self.lines[row]}"

    def label(self, column: int) -> str:
        """A column, as a message names it."""
        return f"column {self.header[column] or int(column) + 1!r}"

    def find(self, name: str) -> int:
        """The column with this header. Case matters only where it tells two columns apart."""
        found = [k for k, own in enumerate(self.header) if own == name]
        found = found or [k for k, own in enumerate(self.header) if own.lower() == name.lower()]
        if len(found) > 1:
            raise cosim.InputError(f"{self.path} has {len(found)} columns {name!r}. Rename one")
        if not found:
            self.check_code_page(name, str(self.path))
            mend = f"Its columns are {quoted(self.header)}" if any(self.header) else "Add a header"
            raise cosim.InputError(f"{self.path} has no column {name!r}. {mend}")
        return found[0]

    def cells(self, column: int) -> Iterator[str]:
        """The cells of a column, one at a time, without quotes or surrounding space."""
        return chain.from_iterable(block.split("\n") for block in self.blocks[column])

    def distinct(self, column: int) -> tuple[list[str], np.ndarray]:
        """The different cells of a column, in order of appearance, and which each row has."""
        found: dict[str, int] = {}
        which = np.fromiter((found.setdefault(c, len(found)) for c in self.cells(column)), np.int32)
        return list(found), which

    def text(self, column: int) -> list[str]:
        """The same cells, for a caller that keeps them: their letters must be certain."""
        cells = list(self.cells(column))
        if self.is_code_page_guessed:
            for row, cell in enumerate(cells):
                self.check_code_page(cell, self.place(row))
        return cells

    def check_code_page(self, text: str, place: str) -> None:
        if self.is_code_page_guessed and not text.isascii():
            raise cosim.InputError(
                f"{place}: the file is not UTF-8 text, so {text[:40]!r} depends on its code page. "
                "Save it as UTF-8" + ', or set encoding = "cp1252" or another' * self.has_options
            )

    def check_names(self, own: Collection[str], wanted: Collection[str]) -> None:
        """Refuse the code page, if it may be why `wanted` names are not among the file's `own`."""
        if not "".join(wanted).isascii():
            for name in own:
                self.check_code_page(name, str(self.path))

    def numbers(self, column: int, missing: Collection[str] = ()) -> np.ndarray:
        """A column of finite numbers, with NaN for an empty cell, NaN, N/A, null or `missing`."""
        numbers = self.numbers_or_infinity(column, missing)
        for row in np.flatnonzero(np.isinf(numbers))[:1]:
            raise cosim.InputError(self.not_a_number(column, row))
        return numbers

    def numbers_or_infinity(self, column: int, missing: Collection[str] = ()) -> np.ndarray:
        mark = self._decimal_mark(column)
        return np.concatenate([[], *(parse_numbers(b, mark, missing) for b in self.blocks[column])])

    def not_a_number(self, column: int, row: int) -> str:
        return (
            f"{self.place(row)}, {self.label(column)}: {list(self.cells(column))[row][:40]!r} is "
            f"not a finite number. Write one such as 1234{self._decimal_mark(column)}5, with no "
            "unit"
        )

    def take(self, rows: np.ndarray) -> "Table":
        """Only these rows."""
        columns = (np.array(list(self.cells(k)), object)[rows] for k in range(len(self.header)))
        blocks = [["\n".join(cells)] if len(cells) else [] for cells in columns]
        return replace(self, lines=self.lines[rows], blocks=blocks)

    def with_unit_lifted(self, column: int) -> "Table":
        """The same table, with the unit in cells such as "2 kW" or "$0.05" moved to `units`."""
        if not any(re.search(r"[^-+\d.,eE\sNa]", block) for block in self.blocks[column]):
            return self
        found = chain.from_iterable(map(_WITH_UNIT.findall, self.blocks[column]))
        written = dict.fromkeys(filter(None, (money + unit for _, money, _, unit in found)))
        if len(written) > 1:
            raise cosim.InputError(
                f"{self.path}, {self.label(column)} has values in {quoted(written)}. "
                "Write them all in one unit"
            )
        blocks, units = list(self.blocks), list(self.units)
        blocks[column] = [_WITH_UNIT.sub(r"\1\3", block) for block in blocks[column]]
        units[column] = " ".join([units[column], *written]).strip()
        return replace(self, blocks=blocks, units=tuple(units))

    def in_unit(self, column: int, spellings: str) -> "Table":
        """The same, for a column whose name states its unit. Any other unit is refused."""
        table = self.with_unit_lifted(column)
        for word in re.sub(r"[\[\]()]|\bin\b", " ", table.units[column]).split():
            if re.fullmatch(spellings, word.lower()) or MISSING.fullmatch(word):
                continue
            doubt = (
                f"{self.path}: {self.label(column)} is said to be in {table.units[column]!r}, but "
                "is read in the unit of its name. Convert the values, and correct or remove that"
            )
            if is_unit(word) or not word.isalpha():
                raise cosim.InputError(doubt)
            warnings.warn(doubt, stacklevel=2)
        return table

    def _decimal_mark(self, column: int) -> str:
        own = self.blocks[column]
        has_commas = any("," in block for block in own)
        if column in self.typed:
            for row, cell in enumerate(self.cells(column) if has_commas else ()):
                if "," in cell:  # The spreadsheet may have misread the cells that it did convert.
                    raise cosim.InputError(
                        f"{self.place(row)}, {self.label(column)}: {cell!r} is stored as text, "
                        "among numbers. Store it as a number, and check the others"
                    )
            return "."
        if self.decimal or not (has_commas or any("." in block for block in own)):
            return self.decimal or "."
        if mark := proven_mark(own):
            return mark
        if not any(map(DOUBTFUL.search, own)):
            return "."
        marks = self._marks_proven
        return next(iter(marks)) if len(marks) == 1 else self._mark_by_habit(column)

    @cached_property
    def _marks_proven(self) -> set[str]:
        """By the columns of measurements. The name of a node, such as 671.1, proves nothing."""
        columns = [
            blocks
            for k, blocks in enumerate(self.blocks)
            if k not in self.typed and not _NAMES_THINGS.fullmatch(self.header[k].lower())
        ]
        return set(filter(None, map(proven_mark, columns)))

    def _mark_by_habit(self, column: int) -> str:
        """For a column in which every number with a mark is like 1.234."""
        cells = list(self.cells(column))
        doubtful = [row for row, cell in enumerate(cells) if DOUBTFUL.match(cell)]
        cell = cells[doubtful[0]]
        mark, other = ",." if "," in cell else ".,"
        bare = [len(digits) for c in cells if (digits := c.lstrip("-+−")).isdecimal()]
        if mark == "." and max(bare, default=0) > 3 and self.separator != ";":
            return "."  # What writes 1200 groups no thousands.
        has_hundreds = 3 in bare
        # What pads 1.02 to 1.020 would not leave 980 without its three zeros.
        is_padded = bool(bare) and any(cells[row].endswith("0") for row in doubtful)
        first_row = "\n".join(next(self.cells(k)) for k in range(len(self.header)))
        is_continental = self.separator == ";" or re.search(r"\d\.\d\d?\.\d\d", first_row)
        if has_hundreds and is_padded and bool(is_continental) == (mark == "."):
            return other
        doubt = (
            f"{self.place(doubtful[0])}, {self.label(column)}: {cell!r} may have three decimals "
            f"or none. Write {cell}0 or {cell.replace(mark, '')}"
        )
        if self.has_options:
            doubt += f', or set decimal = "{mark}" or "{other}"'
        if (
            mark == ","
            or self.separator == ";"
            or (has_hundreds and (is_padded or self.separator != ","))
            or (is_continental and is_padded)
        ):
            raise cosim.InputError(doubt)
        if (is_continental or is_padded) and self.separator != ",":
            warnings.warn(f"{doubt}. It is read with three decimals", stacklevel=2)
        return "."
