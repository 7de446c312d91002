"""How readings answer the inverters, without a matrix as large as nodes by inverters."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, svds

from cosim.physics.impedance import Impedance

MAX_DENSE_ENTRIES = 100_000
MAX_KEPT_ENTRIES = 10_000_000
"""Of the single rows that were last asked for."""


class Network(Protocol):
    def times(self, current: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Z current: the rise in every conductor's voltage. Or Zᵀ current."""


class Sensitivity(LinearOperator):
    """∂ readings / ∂ (every P in kW, then every Q in kvar): use `K @ x` and `K.rmatvec(y)`.

    A small one is held as a matrix. A large one solves with the feeder's sparse factors instead.
    """

    def __init__(
        self, rows: sp.sparray, impedance: Network, columns: sp.sparray, direct: sp.sparray
    ) -> None:
        # With G = rows Z columns + direct, the readings change by Re(G (P − jQ)).
        super().__init__(float, (rows.shape[0], 2 * columns.shape[1]))
        self._forward = rows.tocsr(), columns.tocsr(), direct.tocsr()
        self._backward = columns.T.tocsr(), rows.T.tocsr(), direct.T.tocsr()
        self._impedance = impedance
        self._kept: dict[int, np.ndarray] = {}
        self._dense: np.ndarray | None = None
        if self.shape[0] * self.shape[1] <= MAX_DENSE_ENTRIES:
            self._dense = self.toarray()

    def __matmul__(self, x: Any) -> Any:
        is_vector = type(x) is np.ndarray and x.shape == self.shape[1:]
        return self._matvec(x) if is_vector else super().__matmul__(x)

    def __rmatmul__(self, y: Any) -> Any:
        is_vector = type(y) is np.ndarray and y.shape == self.shape[:1]
        return self.rmatvec(y) if is_vector else super().__rmatmul__(y)

    def __getitem__(self, chosen: np.ndarray) -> np.ndarray:
        """The rows with these indices, as a matrix."""
        if self._dense is not None:
            return self._dense[chosen]
        kept, found = self._kept, np.empty((len(chosen), self.shape[1]))
        for row, out in zip(np.asarray(chosen).tolist(), found, strict=True):
            line = kept.pop(row) if row in kept else self.rmatvec(np.eye(1, self.shape[0], row)[0])
            out[:] = kept[row] = line
        while len(kept) * self.shape[1] > MAX_KEPT_ENTRIES:
            del kept[next(iter(kept))]
        return found

    def stacked(
        self, below: Sequence["Sensitivity | np.ndarray"], scale: ArrayLike = 1.0
    ) -> "Sensitivity":
        """With more rows below, and then each row times its scale.

        Each of `below` is a matrix, or another sensitivity of the same model and inverters.
        """
        own, columns, _ = self._forward
        rows, direct = [], []
        for part in (self, *below):
            if isinstance(part, Sensitivity):
                rows.append(part._forward[0])
                direct.append(part._forward[2])
            else:
                by_p, by_q = np.hsplit(np.atleast_2d(part), 2)
                rows.append(sp.csr_array((len(by_p), own.shape[1])))
                direct.append(sp.csr_array(by_p + 1j * by_q))
        scales = sp.diags_array(np.full(sum(part.shape[0] for part in rows), scale, float))
        return Sensitivity(
            scales @ sp.vstack(rows), self._impedance, columns, scales @ sp.vstack(direct)
        )

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        if self._dense is not None:
            return self._dense.dot(x)
        p, q = np.split(x.ravel(), 2)
        return self._through(p - 1j * q, transposed=False).real

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        """Kᵀ y."""
        if self._dense is not None:
            return self._dense.T.dot(y)
        gradient = self._through(np.ravel(y), transposed=True)
        return np.concatenate((gradient.real, gradient.imag)).reshape(-1, *np.shape(y)[1:])

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self.rmatvec(y.ravel())

    def _through(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        last, first, direct = self._backward if transposed else self._forward
        return last @ self._impedance.times(first @ x, transposed) + direct @ x

    def toarray(self) -> np.ndarray:
        """The dense matrix."""
        if self._dense is not None:
            return self._dense.copy()
        g = np.zeros((self.shape[0], self.shape[1] // 2), dtype=complex)
        for where, line in self._lines():
            g[where] = line
        return np.hstack((g.real, g.imag))

    @cached_property
    def largest(self) -> float:
        """The size of the largest entry."""
        return max((abs(line.view(float)).max(initial=0) for _, line in self._lines()), default=0)

    def _lines(self) -> Iterator[tuple[Any, np.ndarray]]:
        """Each row of G or each column, whichever are fewer, with its place."""
        rows, columns = self.shape[0], self.shape[1] // 2
        # Only in Z itself does the answer to P tell the answer to Q, and so a whole column.
        by_rows = rows < columns or not isinstance(self._impedance, Impedance)
        for k in range(count := rows if by_rows else columns):
            where = np.s_[k, :] if by_rows else np.s_[:, k]
            yield where, self._through(np.eye(1, count, k)[0], transposed=by_rows)

    @cached_property
    def norm(self) -> float:
        """The largest singular value."""
        if self._dense is not None:
            return float(np.linalg.norm(self._dense, 2)) if self._dense.size else 0.0
        start = np.linspace(1, 2, min(self.shape))
        return float(svds(self, k=1, v0=start, return_singular_vectors=False)[0])
