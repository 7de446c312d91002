"""Random numbers that depend only on the seed, the source's name and the time."""

import hashlib

import numpy as np
from scipy.special import ndtri


def seed_sequence(seed: int, name: str) -> np.random.SeedSequence:
    digest = hashlib.sha256(f"{seed}/{name}".encode()).digest()
    return np.random.SeedSequence(int.from_bytes(digest, "little"))


class RandomStream:
    """An endless table of random numbers, `width` to a row, that can be read in any order.

    It uses only PCG64's raw bits, which NumPy keeps the same across versions; the draws of
    `numpy.random.Generator` have no such promise.
    """

    def __init__(self, seed: int, name: str, width: int = 1) -> None:
        self._bits, self._width = np.random.PCG64(seed_sequence(seed, name)), width
        self._start = self._bits.state

    def uniform(self, first: int, count: int) -> np.ndarray:
        """Rows `first` to `first + count - 1`, uniform on (0, 1). `first` may be negative."""
        self._bits.state = self._start
        self._bits.advance(int(first) * self._width % 2**128)
        top = np.asarray(self._bits.random_raw((count, self._width)))
        top >>= np.uint64(12)
        values = top.view(np.int64) + 0.5
        values *= 2.0**-52
        return values

    def normal(self, first: int, count: int) -> np.ndarray:
        """The same rows, standard normal."""
        values = self.uniform(first, count)
        return ndtri(values, out=values)
