"""A batch of cases as one large feeder, whose parts are not joined.

Every table then lists the first case's entries, then the second's, and so on. A vector like x has
every case's P, and then every case's Q. So the same loops serve one case or many.
"""

from typing import Any

import numpy as np

import cosim

MAX_DENSE_ENTRIES = 100_000


@cosim.compiled_in_place
def _transposed_times(k: np.ndarray, y: np.ndarray, sums: np.ndarray, out: np.ndarray) -> None:
    """A matrix library would add in an order that depends on the number of cases."""
    (rows, columns), cases = k.shape, len(sums)
    for case in range(cases):
        total = sums[case]
        for j in range(columns):
            total[j] = 0.0
        for i in range(rows):
            weight, row = y[case * rows + i], k[i]
            if weight != 0:
                for j in range(columns):
                    total[j] += weight * row[j]
        n = columns // 2
        for j in range(n):
            out[case * n + j], out[(cases + case) * n + j] = total[j], total[n + j]


class Repeated:
    """A sensitivity K, once for each case."""

    def __init__(self, k: Any, cases: int) -> None:
        self._k, self._cases, self._sums = k, cases, np.zeros((cases, k.shape[1]))
        is_small = k.shape[0] * k.shape[1] <= MAX_DENSE_ENTRIES
        self._dense = np.ascontiguousarray(k.toarray()) if is_small else None

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        """Kᵀ y."""
        if self._dense is None:
            each = [self._k.rmatvec(own).reshape(2, -1) for own in y.reshape(self._cases, -1)]
            return np.concatenate(each, axis=1).ravel()
        out = np.empty(self._sums.size)
        _transposed_times(self._dense, y, self._sums, out)
        return out


def head_pull(context: cosim.Context, prices: list[float]) -> np.ndarray:
    """H times each case's price."""
    return (context.model.head.reshape(2, 1, -1) * np.array(prices)[:, None]).ravel()
