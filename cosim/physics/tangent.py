"""The exact derivative of the AC power flow, at one solution.

A device at the voltage u injects the current conj(s / u), and a load's s may depend on |u|. So its
current changes by a Δu + b conj(Δu), and for a further injected current Δi:

    (Y − Hᵀ a H) Δv − Hᵀ b H conj(Δv) = Δi
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cosim.errors import RunError
from cosim.jit import compiled
from cosim.physics.circuit import circuit_of, load_factor
from cosim.physics.feeder import Feeder

NUDGE_PU = 1e-7


class Tangent:
    """Stands in for `Impedance` in a `Sensitivity`."""

    def __init__(
        self, feeder: Feeder, der: np.ndarray, load: np.ndarray, voltage: np.ndarray
    ) -> None:
        size = len(voltage)
        h = sp.vstack([feeder.ders.incidence(size), feeder.loads.incidence(size)], format="csr")
        u = h @ voltage
        p, q = np.hstack([der.reshape(2, -1), -load.reshape(2, -1)])
        share, slope = _shares(circuit_of(feeder).devices, abs(u))
        conj_s = p * share[0] - 1j * q * share[1]
        a = (p * slope[0] - 1j * q * slope[1]) / (2 * abs(u))
        b = (a * u - conj_s / np.conj(u)) / np.conj(u)

        plain = feeder.admittance - h.T @ sp.diags_array(a) @ h
        mirrored = -h.T @ sp.diags_array(b) @ h
        by_real, by_imag = plain + mirrored, 1j * (plain - mirrored)
        whole = sp.block_array([[by_real.real, by_imag.real], [by_real.imag, by_imag.imag]])
        self._free = np.flatnonzero(np.tile(~np.isin(np.arange(size), feeder.slack), 2))
        try:
            self._factors = splu(whole.tocsr()[self._free][:, self._free].tocsc())
        except RuntimeError:
            raise RunError("the power flow is at the edge of what the feeder can carry") from None

    def times(self, current: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Δv. Transposed, it is the g with Re(gᵀ Δi) = Re(currentᵀ Δv) for every Δi."""
        sign = -1 if transposed else 1
        parts, rise = np.r_[current.real, sign * current.imag], np.zeros(2 * len(current))
        rise[self._free] = self._factors.solve(parts[self._free], "T" if transposed else "N")
        return rise[: len(current)] + 1j * sign * rise[len(current) :]


@compiled
def _shares(devices: np.ndarray, size_pu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[2, device]: the shares of their nominal P and Q that they draw, and the slopes in |u|."""
    share, slope = np.ones((2, len(devices))), np.zeros((2, len(devices)))
    for k, device in enumerate(devices):
        if device["constant"]:
            continue
        level = size_pu[k] / device["rated_pu"]
        for part, exponent in enumerate((device["p_exponent"], device["q_exponent"])):
            share[part, k] = load_factor(level, exponent, device)
            up = load_factor(level + NUDGE_PU, exponent, device) - share[part, k]
            down = share[part, k] - load_factor(level - NUDGE_PU, exponent, device)
            gentler = up if abs(up) < abs(down) else down  # The other side may be a jump.
            slope[part, k] = gentler / (NUDGE_PU * device["rated_pu"])
    return share, slope
