"""Telling a table's titles, header and units from its data."""

import re
from typing import NamedTuple

from .body import Body
from .cells import (
    TIME_NAME,
    Cells,
    cell_at,
    has_value,
    is_comment,
    is_missing,
    is_named,
    is_stamp,
    is_units_row,
    is_value,
    name_key,
)
from .units import is_unit

SAMPLE_ROWS = 200
"""The header is looked for in this many rows."""


class Layout(NamedTuple):
    header: Cells
    """All are "" if there is none."""
    first: int
    """The first row of data."""
    titles: list[Cells]
    below: list[Cells]
    """The rows between the header and the data, which describe the columns."""
    stamp_column: int | None
    doubtful: int | None = None
    """A title that looks like data."""


def find_layout(rows: list[Cells], names: set[str], key: str | None) -> Layout:
    """From a table's first rows, of which there is at least one. Its header may hold `names`.

    A table with a `key` column lists things, and not times.
    """
    plain = [k for k, row in enumerate(rows) if not is_comment(row)] or list(range(len(rows)))
    body = Body([rows[k] for k in plain], names, key)
    rows = [_unmarked(row) if is_comment(row) else row for row in rows]
    # numpy.savetxt, for one, writes the header as a comment.
    comments = sorted(set(range(len(rows))) - set(plain))
    commented = [k for k in comments if _could_head(rows[k], body)]
    first = next((k for k in plain if body.fits(rows[k])), len(rows))
    named = next((k for k in plain + commented if is_named(rows[k], names)), None)
    if named is not None and body.stamp_column is None and len(rows[named]) >= min(body.width, 2):
        is_wordy = not has_value(rows[named])
        if named <= first or (is_wordy and named in plain):
            return _below_named_header(rows, plain, named, body)
    if first == len(rows):  # a table of words, or of no rows
        top = next((k for k in plain if len(rows[k]) > body.title_cells), plain[0])
        return _below_named_header(rows, plain, top if named is None else named, body)
    for k in reversed([k for k in plain if k < first]):
        if not body.may_hold(rows[k]) or (len(rows[k]) == 1 and k < max(commented, default=0)):
            break
        first = k
    return _above_the_data(rows, plain, commented, first, body)


def _above_the_data(
    rows: list[Cells], plain: list[int], commented: list[int], first: int, body: Body
) -> Layout:
    """The layout when the `first` row of data is known, and the header is not."""
    above = [k for k in plain if k < first and len(rows[k]) > max(body.telling, body.title_cells)]
    header = _header_row(rows, above, [k for k in commented if k < first], body)
    if header is None:
        return Layout([""] * body.width, first, rows[:first], [], body.stamp_column)
    # A row of numbers describes no column. It is data, whose time is yet to be refused.
    first = next((k for k in above if k > header and body.has_numbers(rows[k])), first)
    below = [k for k in range(header + 1, first) if k in plain or is_units_row(rows[k])]
    titles = [rows[k] for k in range(first) if k != header and k not in below]
    doubtful = next((k for k in above if k <= header and body.resembles(rows[k])), None)
    described = [rows[k] for k in below]
    return Layout(rows[header], first, titles, described, body.stamp_column, doubtful)


def _below_named_header(rows: list[Cells], plain: list[int], top: int, body: Body) -> Layout:
    """The layout when the header is known to be row `top`."""
    first, below, titles = top + 1, [], rows[:top]
    for k in range(top + 1, len(rows)):
        if body.key and k in plain:
            is_described = _describes_things(rows[top], rows[k], body)
        else:
            is_described = body.is_described_by(rows[k]) and (k in plain or is_units_row(rows[k]))
        if is_described:
            below.append(rows[k])
        elif k in plain or has_value(rows[k]):
            break
        else:
            titles.append(rows[k])
        first = k + 1
    alike = (k for k in plain if k < top and len(rows[k]) == len(rows[top]) and body.fits(rows[k]))
    return Layout(rows[top], first, titles, below, None, next(alike, None))


def _describes_things(header: Cells, row: Cells, body: Body) -> bool:
    """Whether this is a row of units, and not a bus that has no load, even if it is called MV."""
    cells = dict(zip(map(name_key, header), row, strict=False))
    name = cells.pop(str(body.key), "")
    known = [cell for key, cell in cells.items() if key in body.names and not is_missing(cell)]
    is_nameless = is_missing(name) or name.startswith("[")
    return not has_value([*known, name]) and (is_nameless or bool(known))


def _header_row(
    rows: list[Cells], above: list[int], commented: list[int], body: Body
) -> int | None:
    """Of the rows above the data, the last that is the best kind of header."""
    names = body.names

    def has_names(row: Cells) -> bool:
        known = {cell.lower() for cell in row} & names
        return len(row) >= body.width and any(not is_value(name) for name in known)

    def names_the_time(row: Cells) -> bool:
        name = name_key(cell_at(row, body.telling)).replace("_", " ")
        unit = " (ms|s|min|h)" if body.stamp_column is None else ""
        is_time = re.fullmatch(f"({TIME_NAME}){unit}", name) and len(row) >= body.width
        return bool(is_time) and not any(map(is_stamp, row))

    def names_numbered_buses(row: Cells) -> bool:
        return any(is_value(cell) and cell in names for cell in row[1:])

    worded = [k for k in above if not is_units_row(rows[k])]
    timed = [k for k in sorted(worded + commented) if names_the_time(rows[k])]
    if len(timed) > 1 and timed[-2] + 1 == timed[-1] and all(map(is_unit, rows[timed[-1]][1:])):
        timed.pop()  # It is the row of units below the header.
    best_first = (
        [k for k in above if has_names(rows[k])],
        [k for k in commented if is_named(rows[k], names) and k > max(above, default=-1)],
        [k for k in above[-1:] if not commented and names_numbered_buses(rows[k])],
        [k for k in timed if k in above or not above or k > above[-1]],
        worded,
        [k for k in commented if not is_units_row(rows[k])],
        above or commented,
    )
    return next((choice[-1] for choice in best_first if choice), None)


def _unmarked(row: Cells) -> Cells:
    """A comment without its mark, which is a cell if it heads a column of row numbers."""
    return [row[0].lstrip("# ") or "#", *row[1:]]


def _could_head(row: Cells, body: Body) -> bool:
    """Whether a comment is a header, such as numpy.savetxt writes."""
    if not body.width <= len(row) <= body.widest:
        return False
    if is_named(row, body.names):
        return True
    return not is_value(row[0]) and body.width > 1 and not body.fits(row)
