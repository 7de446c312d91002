"""A batch of cases as one large feeder, whose parts are not joined.

Every table then lists the first case's entries, then the second's, and so on. A vector like x has
every case's P, and then every case's Q. So the same loops serve one case or many.
"""

from typing import Any

import numpy as np

import cosim

MAX_DENSE_ENTRIES = 100_000
"""A larger model is applied through the feeder's sparse factors."""


@cosim.compiled_in_place
def _transposed_times(k: np.ndarray, y: np.ndarray, sums: np.ndarray, out: np.ndarray) -> None:
    """A matrix library would add in an order that depends on the number of cases."""
    (rows, columns), cases = k.shape, len(sums)
    in_fours, n = rows - rows % 4, columns // 2
    for case in range(cases):
        total, own = sums[case], y[case * rows :]
        for j in range(columns):
            total[j] = 0.0
        for i in range(0, in_fours, 4):  # The same sum as below, with a quarter of the passes.
            a, b, c, d = own[i], own[i + 1], own[i + 2], own[i + 3]
            if a or b or c or d:
                k_a, k_b, k_c, k_d = k[i], k[i + 1], k[i + 2], k[i + 3]
                for j in range(columns):
                    total[j] = total[j] + a * k_a[j] + b * k_b[j] + c * k_c[j] + d * k_d[j]
        for i in range(in_fours, rows):
            weight, row = own[i], k[i]
            for j in range(columns):
                total[j] += weight * row[j]
        for_p, for_q = out[case * n :], out[(cases + case) * n :]
        for j in range(n):
            for_p[j], for_q[j] = total[j], total[n + j]


class Repeated:
    """A sensitivity K, once for each case."""

    def __init__(self, k: Any, cases: int) -> None:
        self._k, self._cases, self._sums = k, cases, np.zeros((cases, k.shape[1]))
        is_small = k.shape[0] * k.shape[1] <= MAX_DENSE_ENTRIES
        self._dense = np.ascontiguousarray(k.toarray()) if is_small else None
        self._out = np.zeros(self._sums.size)

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        """Kᵀ y, in an array that the next call may overwrite."""
        if self._dense is None:
            each = [self._k.rmatvec(own).reshape(2, -1) for own in y.reshape(self._cases, -1)]
            return np.concatenate(each, axis=1).ravel()
        _transposed_times(self._dense, y, self._sums, self._out)
        return self._out


def head_pull(context: cosim.Context, prices: list[float]) -> np.ndarray:
    """H times each case's price."""
    return (context.model.head.reshape(2, 1, -1) * np.array(prices)[:, None]).ravel()
