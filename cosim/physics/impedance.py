"""Z = Y_LL⁻¹, held as sparse triangular factors so that time and memory grow with the feeder."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cosim.errors import InputError
from cosim.jit import compiled_in_place
from cosim.physics.feeder import Feeder


class Factors(NamedTuple):
    """Forward and back substitution as one list of steps: x[target] -= weight * x[source].

    The first `forward` steps are L's. Then x is divided by U's diagonal, and the rest are U's.
    """

    steps: np.ndarray
    """[step, 2]: target and source."""
    weight: np.ndarray
    forward: int
    order: np.ndarray
    """[conductor, 2]: where its current goes in x, and where its voltage comes out."""
    inverse_pivot: np.ndarray


@compiled_in_place
def apply_impedance(z: Factors, current: np.ndarray, rise: np.ndarray) -> None:
    """rise ← Z current. `current` is overwritten."""
    x = rise
    for i in range(len(z.order)):
        x[z.order[i, 0]] = current[i]
    for k in range(z.forward):
        x[z.steps[k, 0]] -= z.weight[k] * x[z.steps[k, 1]]
    x = current
    for i in range(len(z.order)):
        x[i] = rise[i] * z.inverse_pivot[i]
    for k in range(z.forward, len(z.steps)):
        x[z.steps[k, 0]] -= z.weight[k] * x[z.steps[k, 1]]
    for i in range(len(z.order)):
        rise[i] = x[z.order[i, 1]]


def _factors(lower: sp.sparray, upper: sp.sparray, into: np.ndarray, out: np.ndarray) -> Factors:
    """The steps that solve (lower @ upper) x = b, where `lower` has ones on its diagonal."""
    pivot = upper.diagonal()
    below = sp.tril(lower, -1, format="csr").tocoo()
    above = sp.triu(upper, 1, format="csr").tocoo()
    return Factors(
        steps=np.c_[np.r_[below.row, above.row[::-1]], np.r_[below.col, above.col[::-1]]].astype(
            np.uint32
        ),
        weight=np.r_[below.data, (above.data / pivot[above.row])[::-1]],
        forward=below.nnz,
        order=np.c_[into, out].astype(np.uint32),
        inverse_pivot=1 / pivot,
    )


class Impedance:
    """The voltage rise at every conductor for injected currents. It is zero at the slack."""

    def __init__(self, feeder: Feeder, shunts: sp.csr_array | None = None) -> None:
        """`shunts` are added to the feeder's admittance matrix."""
        admittance = feeder.admittance if shunts is None else feeder.admittance + shunts
        free = np.ones(len(feeder.conductors))
        free[feeder.slack] = 0
        keep = sp.diags_array(free)
        try:
            # The slack's rows stay in as 1 on the diagonal, so no index needs translating.
            lu = splu(
                sp.csc_array(keep @ admittance @ keep + sp.diags_array(1 - free)),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.001,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise InputError(
                "the feeder's admittance matrix is singular. Look for a part with no path to "
                "ground or to the slack bus"
            ) from None
        pivot = lu.U.diagonal()
        self.factors = _factors(lu.L, lu.U, lu.perm_r, lu.perm_c)
        self._transposed = _factors(
            lu.U.T @ sp.diags_array(1 / pivot), sp.diags_array(pivot) @ lu.L.T, lu.perm_c, lu.perm_r
        )
        for factors in (self.factors, self._transposed):
            factors.inverse_pivot[factors.order[feeder.slack, 0]] = 0
        fixed = np.zeros(len(free), dtype=complex)
        fixed[feeder.slack] = feeder.slack_pu
        self.no_load = fixed - self.times(admittance @ fixed)
        """w = −Z Y_L0 v₀: the voltages with nothing connected."""

    def times(self, current: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Z current, or Zᵀ current."""
        rise = np.empty(len(current), dtype=complex)
        factors = self._transposed if transposed else self.factors
        apply_impedance(factors, current.astype(complex), rise)
        return rise
