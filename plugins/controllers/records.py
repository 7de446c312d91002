"""Named values for compiled loops, which take these in a third of the time of a named tuple."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike


@cache
def _dtype(*kinds: tuple[str, np.dtype]) -> np.dtype:
    """One object for each. Numba would compare two equal ones field by field, at every call."""
    return np.dtype(list(kinds), align=True)


def records(count: int, **fields: ArrayLike) -> np.ndarray:
    """An array whose entries read as `entry.name` in compiled code. A number serves them all."""
    columns = {name: np.asarray(values) for name, values in fields.items()}
    table = np.zeros(count, _dtype(*((name, column.dtype) for name, column in columns.items())))
    for name, column in columns.items():
        table[name] = column
    return table


def constants(**values: float) -> np.ndarray:
    """One such entry, of floats. Compiled code takes it out with `[0]`."""
    return records(1, **{name: float(value) for name, value in values.items()})
