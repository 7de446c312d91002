"""The layout in which compiled loops work on many cases at once.

A complex array is [RE or IM, thing, case], so that each innermost loop runs along the cases and
becomes vector instructions. No sum runs across cases, so a case gives the same bits in any company.

Such a loop takes a `width`: the number of cases, or None for one. Numba then compiles the same
source a second time, without the loops along cases.
"""

import math

import numpy as np

RE, IM = 0, 1
CACHE_LINE_BYTES = 64


def width_of(cases: int) -> int | None:
    return cases if cases > 1 else None


def aligned_zeros(*shape: int) -> np.ndarray:
    """They begin on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + CACHE_LINE_BYTES)
    start = -memory.ctypes.data % CACHE_LINE_BYTES // memory.itemsize
    return memory[start : start + size].reshape(shape)
