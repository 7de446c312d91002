"""Meter exports with a row for each day, and a column for each of its intervals."""

import re
from dataclasses import replace
from itertools import chain

import numpy as np

from .stamps import has_date, interval_starts
from .table import Table

_FEWEST_INTERVALS = 12
_CLOCK = re.compile(r"\d\d?:\d\d(:00)?( ?[ap]m)?( ?[-–] ?\d\d?:\d\d.*)?", re.I)
_MIDNIGHT = re.compile(r"(0?0|24):00(:00)?|12:00(:00)? ?am", re.I)


def one_row_per_time(table: Table) -> Table:
    """Such a table with the columns "time" and "value" in place of those; any other as it is."""
    timed = [k for k, name in enumerate(table.header) if _CLOCK.fullmatch(name)]
    others = sorted(set(range(len(table.header))) - set(timed))
    if len(timed) < _FEWEST_INTERVALS or not any(has_date(next(table.cells(k))) for k in others):
        return table
    clocks = interval_starts([table.header[k] for k in timed])
    if ending := bool(_MIDNIGHT.fullmatch(clocks[-1])):
        clocks[-1] = "24:00"
    blocks = [["\n".join([cell] * len(timed)) for cell in table.cells(k)] for k in others]
    values = chain.from_iterable(zip(*map(table.cells, timed), strict=True))
    typed = {new for new, k in enumerate(others) if k in table.typed}
    if set(timed) & set(table.typed):
        typed.add(len(others) + 1)  # the column of values
    return replace(
        table,
        header=(*(table.header[k] for k in others), "end time" if ending else "time", "value"),
        units=(*(table.units[k] for k in others), "", table.units[timed[0]]),
        lines=np.repeat(table.lines, len(timed)),
        blocks=[*blocks, ["\n".join(clocks)] * len(table), ["\n".join(values)]],
        typed=typed,
    )
