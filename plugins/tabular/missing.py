"""Numbers that loggers write in place of a missing value."""

import numpy as np

_NEGATIVE_CODES = (-999, -999.9, -999.99, -6999, -7999, -9900, -9999, -9999.9, -9999.99, -99999)
_OTHER_CODES = (
    *(-99, -99.9, -99.99, -999_999, -9_999_999, 999, 999.9, 999.99, 7999, 9999, 9999.9, 9999.99),
    *(-5555, -6666, -7777, -8888, -88_888, -888.8, -9998, -99_999.9, 8888, 88_888, 99_999.9),
    *(99_999, 999_999, 9_999_999, -32_768, -32_767, 32_767, 65_535, -(2**31), 2**31 - 1, 2**32 - 1),
)
_CODES = np.sort(_NEGATIVE_CODES + _OTHER_CODES)
_OVERFLOW = 1e19
"""Such as the largest 32-bit float, and netCDF's fill value."""
_FAR = 3
"""A code is this many times as large as every true value of its sign."""
_LARGE = 9999
"""From here on, a positive code that tops its column is suspected if it jumps out."""
_NEAR = 0.02
"""The values around a code are those within this share of it."""
_JUMP = 0.5
"""A code jumps out where both its neighbours in time are less than this share of it."""


def suspected_codes(values: np.ndarray, may_be_peak: bool) -> np.ndarray:
    """Which values of a column, in the order of time, stand for missing ones.

    They are well-known codes that are out of keeping with the rest. Unless it `may_be_peak`, that
    holds for any of the -999 family that has the column's largest magnitude.
    """
    is_code = (_CODES[np.searchsorted(_CODES[:-1], values)] == values) | (abs(values) > _OVERFLOW)
    if not is_code.any():
        return is_code
    suspected = np.zeros(len(values), bool)
    true_rows = np.flatnonzero(~is_code & ~np.isnan(values))
    for code in np.unique(values[is_code]):
        rows, true = np.flatnonzero(values == code), values[true_rows]
        is_far = true.any() and abs(code) > _FAR * (true * np.sign(code)).max()
        if code in _NEGATIVE_CODES and not is_far:
            is_peak = abs(code) >= abs(true).max(initial=0) and not may_be_peak
            is_far = is_peak or _jumps_out(code, rows, true_rows, true)
        elif code >= _LARGE and code > true.max(initial=0) and not is_far:
            is_far = _jumps_out(code, rows, true_rows, true)
        suspected[rows] = is_far
    return suspected


def _jumps_out(code: float, rows: np.ndarray, true_rows: np.ndarray, true: np.ndarray) -> bool:
    """Whether it is commoner than the values around it, and somewhere far from both neighbours."""
    if not len(true) or np.count_nonzero(abs(true / code - 1) < _NEAR) >= len(rows):
        return False
    after = np.searchsorted(true_rows, rows)
    neighbours = true[np.clip([after - 1, after], 0, len(true) - 1)]
    return bool((neighbours / code < _JUMP).all(axis=0).any())
