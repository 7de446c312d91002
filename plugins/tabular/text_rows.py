"""Splitting delimited text into rows of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

import cosim

from .cells import Row, is_named, trimmed
from .layout import SAMPLE_ROWS

_NO_SEPARATOR = "\x1f"
_SAMPLE_CHARACTERS = 10_000
_LONGEST_WHOLE_PART = 8
"""More digits than this before a comma are a stamp, such as Unix time."""
_DECIMAL_COMMA_LINE = re.compile(r"[-+]?\d{1,18}(,\d+([eE][-+]?\d+)?)?|[^\W\d]{3}")
"""One number, or a word such as NaN."""
_KEPT_AS_TEXT = re.compile(r"""^(?:="(.*)"|'(\d[^']{3,}))$""")
"""Exports write ="0701" or '0701 so that Excel leaves the cell alone."""
_ROW_IN_ONE_CELL = re.compile(r'^"(?=.*[,;\t])(?![-+\d.,eE]*"$)((?:[^"\n]|"")*)"$', re.M)
"""What Excel saves after opening a file with another separator than its own."""


def split_text(
    path: Path, text: str, names: set[str], decimal: str | None
) -> tuple[str, Iterator[Row]]:
    """The separator, and the rows that are not empty."""
    if declared := re.match(r'\s*"?sep=(.)"?.*', text, re.I):
        return declared[1], _rows(path, text[declared.end() :], declared[1])
    first = text[:_SAMPLE_CHARACTERS].split("\n")[:-1]
    if len(first) > 1 and all(map(_ROW_IN_ONE_CELL.fullmatch, first)):
        text = _ROW_IN_ONE_CELL.sub(lambda match: match[1].replace('""', '"'), text)
    separator = _separator(text, names, decimal)
    return separator, _rows(path, text, separator)


def _separator(text: str, names: set[str], decimal: str | None) -> str:
    found = islice(re.finditer(r"^[^#\n]*\w.*", text, re.M), SAMPLE_ROWS)
    lines = [re.sub(r'"[^"]*"', "x", line[0]).strip() for line in found]
    body = [re.sub(r"\s*([,;])\s*", r"\1", line) for line in lines[len(lines) // 2 :]]
    headed = bool(lines) and "," in lines[0] and is_named(lines[0].split(","), names)
    is_csv = headed and not re.search(r"[;\t|]", lines[0]) and all("," in line for line in lines)
    candidates = "," if is_csv and lines[0].count(",") > 1 else ";\t|, "
    for separator in candidates:
        if 2 * sum(separator in line for line in body) >= max(len(body), 1):
            if separator == "," and not headed and _decimal_commas(lines, decimal):
                break
            if separator == "," and not headed and _spaced_decimal_commas(body):
                return " "
            return separator
    return _NO_SEPARATOR


def _spaced_decimal_commas(lines: list[str]) -> bool:
    """Whether these are like 12:00 0,5 0,7."""
    words = [word for line in lines for word in line.split() if "," in word]
    are_numbers = all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", word) for word in words)
    return are_numbers and all(re.match(r"[^,]*[\dx] +[-+]?\d", line) for line in lines)


def _decimal_commas(lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as 0,5 hold one number each, and not a time and a whole number."""
    first = len(lines)
    while first and _DECIMAL_COMMA_LINE.fullmatch(lines[first - 1]):
        first -= 1
    numbers = [line for line in lines[first:] if line[-1].isdigit()]
    if 2 * len(numbers) < len(lines) - 2 or not numbers or decimal == ".":
        return False
    if decimal:
        return True
    if first and "," in lines[first - 1].rstrip(","):  # The header names two columns.
        return False
    wholes = [int(line.partition(",")[0]) for line in numbers]
    runs_like_time = {np.sign(b - a) for a, b in pairwise(wholes)} in ({1}, {-1})
    return not runs_like_time and numbers[0].find(",") <= _LONGEST_WHOLE_PART


def _rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    raw = ""  # the latest line, as the file has it

    def lines() -> Iterator[str]:
        nonlocal raw
        for match in re.finditer(r"(.*)\n?", text):
            raw = match[1]
            yield raw + "\n"

    remaining, has_guards = lines(), '="' in text or "'" in text
    reader, line = csv.reader(remaining, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > line:
                if cells[-1].endswith("\n\n") and next(remaining, None) is None:
                    raise csv.Error
                cells = [cell.replace("\n", " ") for cell in cells]
            if separator == " " and cells[:1] == ["#"]:
                cells[:2] = [" ".join(cells[:2])]
            if has_guards:
                cells = [_KEPT_AS_TEXT.sub(r"\1\2", cell) for cell in cells]
            if cells := trimmed(cells):
                yield Row(line, cells, raw.startswith('"'))
            line = reader.line_num + 1
    except csv.Error:
        raise cosim.InputError(
            f"{path}, line {line}: a cell never ends. Close or remove its quotation mark"
        ) from None
