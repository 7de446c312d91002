"""Finding a table's time columns, by their headers and their first cells."""

import re

from .cells import TIME_NAME
from .stamps import has_clock, has_date
from .table import Table

_UNIT_NAMES = {"ms": "ms", "s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?"}
_HOUR_OF_DAY = r"he|hb|h(ou)?r (end(ing)?|beginning|start(ing)?|of day)"
PERIOD = r"(settlement |trading )?(period|interval)( number| no)?"
_START = re.compile(r"\b(start\w*|begin\w*|from|von|ab|d[eé]but|van)\b")
_END = re.compile(r"\b(ende?|ending|to|until|bis|fin|tot|he)\b")
_ASIDE = re.compile(r"\b(revision|revised|created|updated|modified|published|received)\b")
ZONE_HEADER = re.compile(r"time ?zone|tz( cd)?|zeitzone|(utc|gmt) offset")
PARTS = ("year", "month", "day", "hour", "minute", "second")
_DOTTED = r"\d\d?\.\d\d(\.\d\d)?"  # a time of day only where it stands beside a date
_UNIX_TIME = r"1\d{9}(\d{3}|[.,]\d+)?"
_FIRST_CELLS = 3
"""Enough to see what kind of cells a column has."""
_DOTTED_CELLS, _UNIX_CELLS = 100, 1000
"""Enough to see how they change."""


def find_time_columns(table: Table) -> list[int]:
    """Every column that holds dates or times, the date first."""
    names = [header_words(table, column) for column in range(len(table.header))]
    if set(PARTS[: PARTS.index("minute")]) <= set(names):
        return [names.index(part) for part in PARTS if part in names]
    dates: list[int] = []
    clocks, counts, periods = [], [], []
    for column, name in enumerate(names):
        cells = table.first_cells(column, _FIRST_CELLS)
        if ZONE_HEADER.fullmatch(name):
            continue
        if re.fullmatch("time|(uhr)?zeit", name) and dates and is_dotted(table, column):
            clocks.append(column)
        elif any(map(has_date, cells)):
            dates.append(column)
        elif any(map(has_clock, cells)):
            clocks.append(column)
        elif re.fullmatch(TIME_NAME, name) or time_unit_in(name):
            counts.append(column)
        elif column == 0 and len(names) > 1 and re.fullmatch(_UNIX_TIME, cells[0]):
            if len(set(table.first_cells(0, _UNIX_CELLS))) > 1:
                counts.append(column)  # Unix time, under any name or none.
        elif re.fullmatch(PERIOD, name) and cells[0].isdecimal() and len(set(cells)) > 1:
            periods.append(column)
    if clocks or any(has_clock(cell) for k in dates for cell in table.first_cells(k, _FIRST_CELLS)):
        return dates + clocks
    return dates + (counts or periods) if dates else counts


def leading_times(table: Table, columns: list[int]) -> list[int]:
    """Without the ends of intervals whose starts are there too, or the time of a revision."""
    names = {column: header_words(table, column) for column in columns}
    kept = [column for column in columns if not _ASIDE.search(names[column])] or columns
    if any(_START.search(names[column]) for column in kept):
        kept = [k for k in kept if _START.search(names[k]) or not _END.search(names[k])]
    return kept


def ends_intervals(table: Table, columns: list[int]) -> bool:
    """Whether the header says that the stamps end their intervals."""
    name = header_words(table, columns[-1])
    return bool(_END.search(name)) and not _START.search(name)


def zone_columns(table: Table) -> list[int]:
    return [k for k in range(len(table.header)) if ZONE_HEADER.fullmatch(header_words(table, k))]


def header_words(table: Table, column: int, with_units: bool = False) -> str:
    """The header in lower-case words: "interval start" for "IntervalStart (UTC)"."""
    text = f"{table.header[column]} {table.units[column] if with_units else ''}"
    text = re.sub(r"(?<=[a-z])(?=End|Start|Begin)", " ", text)
    text = re.sub(r"(?<!tr)(start|end)(?=time|date)", r" \1 ", text.lower())
    words = " ".join(re.findall(r"[^\W_]+", text))
    return words if words.startswith(("utc", "gmt")) else re.sub(r" ?(utc|gmt)$", "", words)


def is_dotted(table: Table, column: int) -> bool:
    """Whether the cells are like 12.15.00, or like 12.15 and cannot be hours with decimals."""
    cells = table.first_cells(column, _DOTTED_CELLS)
    if not re.fullmatch(_DOTTED, cells[0]):
        return False
    minutes = {cell.partition(".")[2] for cell in cells}
    return cells[0].count(".") == 2 or ({"00"} < minutes <= {"00", "15", "30", "45"})


def time_unit_in(words: str) -> str | None:
    """The unit in a header such as "time_s", "Time (min)" or "hour"."""
    for unit, names in _UNIT_NAMES.items():
        if re.fullmatch(f"(({TIME_NAME}) (in )?|(?=...))({names})", words) and words != "min":
            return unit
    return "h" if re.fullmatch(_HOUR_OF_DAY, words) else None
