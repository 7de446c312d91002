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
        self._sequence = seed_sequence(seed, name)
        self._width = width

    def uniform(self, first: int, count: int) -> np.ndarray:
        """Rows `first` to `first + count - 1`, uniform on (0, 1). `first` may be negative."""
        bits = np.random.PCG64(self._sequence).advance(int(first) * self._width % 2**128)
        top = np.asarray(bits.random_raw((count, self._width))) >> np.uint64(12)
        return (top.view(np.int64) + 0.5) * 2.0**-52

    def normal(self, first: int, count: int) -> np.ndarray:
        """The same rows, standard normal."""
        return ndtri(self.uniform(first, count))
