"""The one reader of delimited text, as people and spreadsheets save it.

    table = read_table(path, names=("bus", "p_kw"))
    buses, p_kw = table.text(table.find("bus")), table.numbers(table.find("p_kw"))
    raise cosim.InputError(f"{table.place(row)}: what is wrong. How to mend it")

Titles above the header, a row of units below it, empty rows and rows that begin with # are skipped.
"""

import csv
import math
import re
from array import array
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from pathlib import Path
from statistics import median_high

import numpy as np

import cosim

MAX_BYTES = 200_000_000
MAX_LINES = 5_000_000
MAX_COLUMNS = 20_000
_SAMPLE_ROWS = 200
_BLOCK_ROWS = 128
_NO_SEPARATOR = "\x1f"

_MISSING = re.compile(r"|-+|nan|n/?a|null|none|#[a-z]+(/a|/0!|!|\?)", re.I)
_COMMENT = re.compile(r"#(?![A-Z]+(/A|/0!|!|\?)$)")
_CALENDAR = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*"
# A number or a time: it begins with a digit, and has no long word but the name of a month or day.
_VALUE = re.compile(
    rf"({_CALENDAR}\W+)*[-+−]?[.,]?\d(?!.*(?<![a-z])(?!{_CALENDAR})[a-z]{{5}}).*", re.I
)
_UNIT = re.compile(
    r"|[\[(].*[\])]|[km]?(w|va|var|v|a|m)|w/m\^?[2²]|p\.?u\.?|s|h|min|%|-|ohms?", re.I
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}([{other}'’\s]\d{{3}})+|\d*)(\{mark}\d*)?(e[-+]?\d+)?", re.I
    )
    for mark, other in (".,", ",.")
}
_DOUBTFUL = r"[-+−]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 has either three decimals or none
_PROOF = {
    mark: re.compile(rf"^(?!{_DOUBTFUL})[-+−\d{other}'’\xa0\u202f ]*\{mark}[-+\deE %]+$", re.M)
    for mark, other in (".,", ",.")
}

Row = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class Table:
    """The rows below the header. Rows and columns are counted from 0."""

    path: Path
    header: tuple[str, ...]
    """One name for each column; all are "" when the file has no header."""
    units: tuple[str, ...]
    """The row of units below the header; all are "" when there is none."""
    lines: np.ndarray
    """The line of the file on which each row begins."""
    _columns: list[list[str]]  # blocks of cells joined by "\n", which is far smaller than cells
    _separator: str
    _decimal: str | None

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        """The file and line of a row, to begin a message."""
        return f"{self.path}, line {self.lines[row]}"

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
            known = ", ".join(map(repr, self.header[:20])) + ", ..." * (len(self.header) > 20)
            mend = f"Its columns are {known}" if any(self.header) else "Add a header row"
            raise cosim.InputError(f"{self.path} has no column {name!r}. {mend}")
        return found[0]

    def cells(self, column: int) -> Iterator[str]:
        """The cells of a column, one at a time, without quotes or surrounding space."""
        return chain.from_iterable(block.split("\n") for block in self._columns[column])

    def text(self, column: int) -> list[str]:
        """The same cells, as a list."""
        return list(self.cells(column))

    def numbers(self, column: int) -> np.ndarray:
        """A column of finite numbers, with NaN where a cell is empty or says NaN, N/A or null."""
        mark, numbers, row = self._decimal or self._decimal_mark(column), np.empty(len(self)), 0
        for block in self._columns[column]:
            cells = block.replace(mark, ".").split("\n")
            try:
                if "_" in block or (mark == "," and "." in block):
                    raise ValueError
                numbers[row : row + len(cells)] = np.array(cells, float)
            except ValueError:
                numbers[row : row + len(cells)] = [_number(c, mark) for c in block.split("\n")]
            row += len(cells)
        for row in np.flatnonzero(np.isinf(numbers))[:1]:
            raise cosim.InputError(
                f"{self.place(row)}, {self.label(column)}: {self.text(column)[row][:40]!r} is not "
                f"a finite number. Write one such as 1234{mark}5, with no unit"
            )
        return numbers

    def _decimal_mark(self, column: int) -> str:
        own = self._columns[column]
        commas = any("," in block for block in own)
        if not commas and (self._separator == "," or not any("." in block for block in own)):
            return "."
        for block in chain(own, *self._columns):
            for mark, proof in _PROOF.items():
                if mark in block and proof.search(block):
                    return mark
        if commas or self._separator == ";":
            for row, cell in enumerate(self.cells(column)):
                if re.match(_DOUBTFUL, cell):
                    raise cosim.InputError(
                        f"{self.place(row)}, {self.label(column)}: {cell!r} may have three "
                        f"decimals or none. Write {cell}0 or {re.sub('[.,]', '', cell)}, or set "
                        'decimal = "," or "."'
                    )
        return "."


def read_table(
    path: Path, names: Collection[str] = (), encoding: str | None = None, decimal: str | None = None
) -> Table:
    """Read a table, which may have no rows. `names` that its header may hold help to find it.

    `encoding` and `decimal` ("." or ",") are needed only when a message asks for them.
    """
    text, known = _read(path, encoding), {name.lower() for name in names}
    declared = re.match(r'\s*"?sep=(.)"?.*', text, re.I)
    separator = declared[1] if declared else _separator(text, known, decimal)
    rows = _rows(path, text[declared.end() :] if declared else text, separator)
    sample = list(islice(rows, _SAMPLE_ROWS))
    header, first = _header([cells for _, cells in sample], known)
    if not header:
        raise cosim.InputError(f"{path} is empty. Check the path")
    above = sample[first - 1][1] if first else []
    units = above if _is_units(above) and above != header else []
    units = [*units, *[""] * len(header)][: len(header)]
    lines, columns = array("i"), list[list[str]]([] for _ in header)
    body = (row for row in chain(sample[first:], rows) if not _COMMENT.match(row[1][0]))
    while block := list(islice(body, _BLOCK_ROWS)):
        for line, cells in block:
            if len(cells) > len(header):
                raise cosim.InputError(
                    f"{path}, line {line}: {len(cells)} cells in a table of {len(header)} columns. "
                    "Name every column, and quote a cell that holds the separator"
                )
            cells += [""] * (len(header) - len(cells))
            lines.append(line)
        for column, part in zip(columns, zip(*(row[1] for row in block), strict=True), strict=True):
            column.append("\n".join(part))
    return Table(path, tuple(header), tuple(units), np.array(lines), columns, separator, decimal)


def _read(path: Path, encoding: str | None) -> str:
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise cosim.InputError(f"{path} is a workbook. Save the sheet as CSV")
    text = cosim.read_text(path, encoding, MAX_BYTES)
    if "\0" in text:
        raise cosim.InputError(f"{path} is not plain text. Save it as CSV, in UTF-8")
    if text.count("\n") > MAX_LINES:
        raise cosim.InputError(f"{path} has over {MAX_LINES:,} lines. Keep only those needed")
    return text.lstrip("\ufeff")


def _separator(text: str, names: set[str], decimal: str | None) -> str:
    found = islice(re.finditer(r"^[^#\n]*\w.*", text, re.M), _SAMPLE_ROWS)
    lines = [re.sub(r'"[^"]*"', "x", line[0]).strip() for line in found]
    body = [re.sub(r"\s*([,;])\s*", r"\1", line) for line in lines[len(lines) // 2 :]]
    for separator in ";\t|, ":
        if 2 * sum(separator in line for line in body) >= max(len(body), 1):
            headed = "," in lines[0] and _is_named(lines[0].split(","), names)
            if separator == "," and not headed and _decimal_commas(lines, decimal):
                break
            return separator
    return _NO_SEPARATOR


def _decimal_commas(lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as 0,5 hold one number each, and not a time and a whole number."""
    first = len(lines)
    while first and re.fullmatch(
        r"[-+]?\d{1,18}(,\d+([eE][-+]?\d+)?)?|[^\W\d]{3}", lines[first - 1]
    ):
        first -= 1
    numbers = [line for line in lines[first:] if line[-1].isdigit()]
    if 2 * len(numbers) < len(lines) - 2 or not numbers or decimal == ".":
        return False
    if decimal or not (first and "," in lines[first - 1].rstrip(",")):
        steps = {np.sign(int(b.split(",")[0]) - int(a.split(",")[0])) for a, b in pairwise(numbers)}
        return bool(decimal) or (steps not in ({1}, {-1}) and numbers[0].find(",") < 9)
    return False


def _rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    """The line and the trimmed cells of each row that has any, up to its last filled cell."""
    lines = (match[1] + "\n" for match in re.finditer(r"(.*)\n?", text))
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > line:
                if cells[-1].endswith("\n\n") and next(lines, None) is None:
                    raise csv.Error
                cells = [cell.replace("\n", " ") for cell in cells]
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if len(cells) > MAX_COLUMNS:
                raise cosim.InputError(f"{path} has over {MAX_COLUMNS:,} columns. Remove some")
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise cosim.InputError(
            f"{path}, line {line}: a cell never ends. Close or remove its quotation mark"
        ) from None


def _header(rows: list[list[str]], names: set[str]) -> tuple[list[str], int]:
    """The names of the columns, and the first of `rows` that is data."""
    body = [row for row in rows[len(rows) // 2 :] if not _COMMENT.match(row[0])] or rows
    if not body:
        return [], 0
    width = median_high(map(len, body))
    # The leftmost column of numbers or times tells data from titles.
    telling = next((k for k in range(width) if 2 * _values_in(body, k) >= len(body)), 0)
    above: list[list[str]] = []
    for index, row in enumerate(rows):
        if _COMMENT.match(row[0]):
            row = row[row[0] == "#" :]  # With spaces between the columns, the mark is a cell.
            if len(row) == width > 1 and not above and not _VALUE.fullmatch(row[0].lstrip("# ")):
                above.append([row[0].lstrip("# "), *row[1:]])  # as numpy.savetxt writes a header
        elif len(row) > max(telling, width > 1) or _VALUE.fullmatch(row[0]):
            if _is_named(row, names):
                units = any(map(_is_units, rows[index + 1 : index + 2]))
                return row, index + 1 + (units and bool(_values_in(rows[index + 2 :], telling)))
            cell = row[min(telling, len(row) - 1)]
            missing = cell and _MISSING.fullmatch(cell) and not _is_units(row)
            if missing or _VALUE.fullmatch(cell.replace("inf", "0")):
                if len(above) > 1 and _is_units(above[-1]):
                    above.pop()
                return (above[-1] if above else [""] * width), index
            above.append(row)
        elif width == 1:
            above.append(row)
    return (above[0], rows.index(above[0]) + 1) if above and above[0] in rows else (rows[0], 1)


def _values_in(rows: Sequence[list[str]], column: int) -> int:
    return sum(bool(_VALUE.fullmatch(row[column])) for row in rows if column < len(row))


def _is_units(row: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, row)) and not all(map(_MISSING.fullmatch, row))


def _is_named(row: list[str], names: set[str]) -> bool:
    """Whether the row is a header. Buses are often numbered, so one may look like data."""
    cells = {cell.lower() for cell in row}
    known = cells & names
    if len(known) > 1 and len(cells) == len(row) and known in (cells, names):
        return True
    return any(not _VALUE.fullmatch(name) for name in known) and not any(map(_VALUE.fullmatch, row))


def _number(cell: str, mark: str) -> float:
    """The number in a cell: NaN if it is missing, and infinity if it is something else."""
    if _MISSING.fullmatch(cell):
        return math.nan
    digits = cell.replace("−", "-").removesuffix("%").rstrip()
    if not _NUMBER[mark].fullmatch(digits):
        return math.inf
    try:
        number = float(re.sub(rf"[^-+\deE{mark}]", "", digits).replace(",", "."))
    except ValueError:
        return math.inf
    return number / 100 if cell.endswith("%") else number
