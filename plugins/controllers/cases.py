"""A batch of cases as one large feeder, whose parts are not joined.

Every table then lists the first case's entries, then the second's, and so on. A vector like x has
every case's P, and then every case's Q. So the same loops serve one case or many.
"""

from typing import Any

import numpy as np

import cosim

MAX_DENSE_ENTRIES = 100_000


@cosim.compiled_in_place
def _transposed_times(k: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    """A matrix library would add in an order that depends on the number of cases."""
    rows, n, half = k.shape[0], k.shape[1] // 2, len(out) // 2
    out[:] = 0.0
    for case in range(len(y) // max(rows, 1)):
        by_p, by_q = out[case * n : (case + 1) * n], out[half + case * n : half + (case + 1) * n]
        for i in range(rows):
            weight = y[case * rows + i]
            if weight != 0:
                of_p, of_q = k[i, :n], k[i, n:]
                for j in range(n):
                    by_p[j] += weight * of_p[j]
                for j in range(n):
                    by_q[j] += weight * of_q[j]


class Repeated:
    """A sensitivity K, once for each case."""

    def __init__(self, k: Any, cases: int) -> None:
        self._k, self._cases, self._size = k, cases, cases * k.shape[1]
        is_small = k.shape[0] * k.shape[1] <= MAX_DENSE_ENTRIES
        self._dense = np.ascontiguousarray(k.toarray()) if is_small else None

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        """Kᵀ y."""
        if self._dense is None:
            each = [self._k.rmatvec(own).reshape(2, -1) for own in y.reshape(self._cases, -1)]
            return np.concatenate(each, axis=1).ravel()
        out = np.empty(self._size)
        _transposed_times(self._dense, y, out)
        return out


def head_pull(context: cosim.Context, prices: list[float]) -> np.ndarray:
    """H times each case's price."""
    return (context.model.head.reshape(2, 1, -1) * np.array(prices)[:, None]).ravel()
