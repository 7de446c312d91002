"""The one reader of tables: delimited text, workbooks and Parquet, packed or not.

table = read_table(path, names=("bus", "p_kw"))
buses, p_kw = table.text(table.find("bus")), table.numbers(table.find("p_kw"))
raise cosim.InputError(f"{table.place(row)}: what is wrong. How to mend it")
"""

import re
import warnings
from array import array
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, zip_longest
from pathlib import Path

import numpy as np

import cosim

from .cells import Row, has_value, is_comment, is_value
from .files import decode, is_workbook, unpack
from .layout import SAMPLE_ROWS, Layout, find_layout
from .sheets import Workbook, parquet_columns
from .table import Table
from .text_rows import split_text

MAX_LINES = 5_000_000
MAX_COLUMNS = 20_000
_BLOCK_ROWS = 128
"""The cells of this many rows are joined into one of a `Table`'s blocks."""
_PARQUET = b"PAR1"
_AS_DATA = "\0"
"""Hides from the search for the header that a name begins with #. No file has it."""


def read_table(
    path: Path,
    names: Collection[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    *,
    sheet: str | None = None,
    holding: str | None = None,
    has_options: bool = False,
) -> Table:
    """Read a table, which may have no rows. `names` that it may hold help to find its header.

    `encoding`, `decimal` ("." or ",") and `sheet` are needed only when a message asks for them,
    which it does if the caller `has_options` of those names. For a table that lists things, a
    caller gives the column that it must be `holding`, which also picks the sheet.
    """
    known = {name.lower() for name in names}
    option = "sheet" if has_options and not holding else None
    data = unpack(path, sheet, option, holding)
    if data.startswith(_PARQUET) and b"\0" in data:
        table = _from_parquet(path, data)
    elif is_workbook(data):
        book = Workbook(path, data, sheet, holding, option)
        table = replace(
            _from_rows(path, book.rows(), known, holding), typed=book.typed, line_word="row"
        )
    else:
        text, is_guessed = decode(path, data, encoding)
        del data
        _check_size(path, text.count("\n"), 0)
        separator, rows = split_text(path, text, known, decimal)
        table = _from_rows(path, rows, known, holding)
        table = replace(table, separator=separator, is_code_page_guessed=is_guessed)
    return replace(table, decimal=decimal, has_options=has_options)


def _from_parquet(path: Path, data: bytes) -> Table:
    if not (columns := parquet_columns(path, data)):
        raise cosim.InputError(f"{path} is empty. Check the path")
    header, units, is_number, cells = zip(*columns, strict=True)
    count = cells[0].count("\n") + 1 if any(cells) else 0
    _check_size(path, count, len(header))
    typed = set(np.flatnonzero(is_number).tolist())
    blocks = [[block] if count else [] for block in cells]
    return Table(path, header, units, np.arange(1, count + 1), blocks, typed=typed, line_word="row")


def _from_rows(path: Path, rows: Iterator[Row], names: set[str], key: str | None) -> Table:
    sample = list(islice(rows, SAMPLE_ROWS))
    if not sample:
        raise cosim.InputError(f"{path} is empty. Check the path")
    _check_size(path, 0, max(len(row.cells) for row in sample))
    marks_names = any(name.startswith("#") for name in names) or _all_are_marked(sample)
    shown = [
        [_AS_DATA, *row.cells[1:]] if k and _is_marked_data(row, marks_names) else row.cells
        for k, row in enumerate(sample)
    ]
    layout = find_layout(shown, names, key)
    if layout.doubtful is not None:
        warnings.warn(
            f"{path}, line {sample[layout.doubtful].line} is read as a title or header, but is "
            "like the data. If it is data, complete it below the header; if a title, begin it "
            "with ##",
            stacklevel=2,
        )
    header = layout.header
    if header[0] == _AS_DATA:
        header = [sample[shown.index(header)].cells[0].lstrip("# "), *header[1:]]
    lines, blocks = array("i"), list[list[str]]([] for _ in header)
    body = _data_rows(path, chain(sample[layout.first :], rows), layout, marks_names)
    while block := list(islice(body, _BLOCK_ROWS)):
        lines.extend(row.line for row in block)
        columns = zip_longest(header, *(row.cells for row in block), fillvalue="")
        for column, cells in zip(blocks, columns, strict=True):
            column.append("\n".join(cells[1:]))
    described = zip_longest(header, *(row[: len(header)] for row in layout.below), fillvalue="")
    units = tuple(" ".join(filter(None, cells[1:])) for cells in described)
    titles = tuple(map(tuple, layout.titles))
    return Table(path, tuple(header), units, np.array(lines), blocks, titles)


def _data_rows(path: Path, rows: Iterable[Row], layout: Layout, marks_names: bool) -> Iterator[Row]:
    """Without comments, repeats of the header, and the notes that end a table of times.

    The comments and notes are added to the layout's titles.
    """
    repeats, width = [layout.header, *layout.below], len(layout.header)
    skipped, notes = [], list[Row]()
    for row in rows:
        cells = row.cells
        if cells[0].startswith("#") and is_comment(cells) and not _is_marked_data(row, marks_names):
            if _looks_like_data(row) and not re.match("##+[^#]", cells[0]):
                skipped.append(row)
            elif len(layout.titles) < SAMPLE_ROWS:
                layout.titles.append(cells)
        elif cells in repeats and not all(map(is_value, cells)):
            continue
        elif len(cells) == 1 < width and layout.stamp_column is not None and not is_value(cells[0]):
            notes.append(row)
        elif len(cells) > width:
            raise cosim.InputError(
                f"{path}, line {row.line}: {len(cells)} cells in a table of {width} columns. "
                "Name every column, and quote a cell that holds the separator"
            )
        else:
            if notes:
                yield from notes
                notes.clear()
            yield row
    layout.titles.extend(row.cells for row in notes[:SAMPLE_ROWS])
    if skipped:
        more = f", like {len(skipped) - 1} more" if len(skipped) > 1 else ""
        warnings.warn(
            f"{path}, line {skipped[0].line}: the row of {skipped[0].cells[0][:40]!r} is skipped "
            f"as a comment{more}. If it is data, "
            "put that cell in quotation marks; if not, begin it with ##",
            stacklevel=2,
        )


def _looks_like_data(row: Row) -> bool:
    """For a row that begins with #."""
    return has_value(row.cells[1:])


def _is_marked_data(row: Row, marks_names: bool) -> bool:
    """Whether a row begins with a name such as #12, or the ##### of a column too narrow."""
    first = row.cells[0]
    if not re.match(r"#[^#\s]|###+$", first) or not is_comment(row.cells):
        return False
    return marks_names or ((row.is_quoted or first.endswith("###")) and _looks_like_data(row))


def _all_are_marked(sample: list[Row]) -> bool:
    valued = [row for row in sample if has_value(row.cells)]
    return bool(valued) and all(is_comment(row.cells) for row in valued)


def _check_size(path: Path, lines: int, columns: int) -> None:
    if lines > MAX_LINES:
        raise cosim.InputError(f"{path} has over {MAX_LINES:,} lines. Keep only those needed")
    if columns > MAX_COLUMNS:
        raise cosim.InputError(f"{path} has over {MAX_COLUMNS:,} columns. Remove some")
