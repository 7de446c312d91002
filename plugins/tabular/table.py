"""A table that has been read."""

import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np

import cosim

from ..messages import quoted
from .decimal_mark import decimal_mark, proven_mark
from .numbers import MISSING, parse_numbers
from .units import UNIT, Titles, is_unit

_NAMES_THINGS = re.compile(
    r"((from|to)[ _]?)?(bus|node)|name|(\w+[ _])?id|meter|version|phases?|date|datum|(uhr)?zeit"
)
"""Headers of columns whose cells, such as the node 671.1, prove no decimal mark."""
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

    def name(self, column: int) -> str:
        """A column, as an option names it: by its header, or else by its number from 1."""
        return self.header[column] or str(column + 1)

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

    def first_cells(self, column: int, count: int) -> list[str]:
        return list(islice(self.cells(column), count))

    def distinct(self, column: int) -> tuple[list[str], np.ndarray]:
        """The different cells of a column, in order of appearance, and which each row has."""
        return distinct(self.cells(column))

    def text(self, column: int) -> list[str]:
        """The same cells, for a caller that keeps them: their letters must be certain."""
        cells = list(self.cells(column))
        if self.is_code_page_guessed:
            for row, cell in enumerate(cells):
                self.check_code_page(cell, self.place(row))
        return cells

    def check_code_page(self, text: str, place: str) -> None:
        if self.is_code_page_guessed and not text.isascii():
            option = ', or set encoding = "cp1252" or another' if self.has_options else ""
            raise cosim.InputError(
                f"{place}: the file is not UTF-8 text, so {text[:40]!r} depends on its code page. "
                f"Save it as UTF-8{option}"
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
        mark = decimal_mark(self, column)
        return np.concatenate([[], *(parse_numbers(b, mark, missing) for b in self.blocks[column])])

    def not_a_number(self, column: int, row: int) -> str:
        return (
            f"{self.place(row)}, {self.label(column)}: {list(self.cells(column))[row][:40]!r} is "
            f"not a finite number. Write one such as 1234{decimal_mark(self, column)}5, with no "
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

    @cached_property
    def proven_marks(self) -> set[str]:
        """The decimal marks that the columns of measurements leave in no doubt."""
        columns = [
            blocks
            for k, blocks in enumerate(self.blocks)
            if k not in self.typed and not _NAMES_THINGS.fullmatch(self.header[k].lower())
        ]
        return set(filter(None, map(proven_mark, columns)))


def distinct(cells: Iterable[str]) -> tuple[list[str], np.ndarray]:
    """The different cells, in order of appearance, and the place among them of each cell."""
    found: dict[str, int] = {}
    which = np.fromiter((found.setdefault(cell, len(found)) for cell in cells), np.int32)
    return list(found), which
