"""What is connected between conductors: measured nodes, inverters and loads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

GROUND = -1


def _freeze(owner: Any, name: str, dtype: type, size: int) -> None:
    """Store the field as a read-only array of `size` entries; a scalar serves them all."""
    array: np.ndarray = np.array(np.broadcast_to(np.asarray(getattr(owner, name), dtype), size))
    array.flags.writeable = False
    object.__setattr__(owner, name, array)


@dataclass(frozen=True, eq=False, kw_only=True)
class Connections:
    """Named pairs of conductors. Any field but `names` may be one value for all."""

    names: Sequence[str] = ()
    plus: Any = ()
    """Index of a conductor."""
    minus: Any = GROUND
    """Index of another conductor of the same bus, or -1 for ground."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", tuple(self.names))
        for name in vars(self).keys() - {"names"}:
            dtype = {"plus": np.int64, "minus": np.int64, "fixed": bool}.get(name, float)
            _freeze(self, name, dtype, len(self))

    def __len__(self) -> int:
        return len(self.names)

    def take(self, chosen: Sequence[int] | np.ndarray) -> Self:
        """The entries with these indices."""
        arrays = {name: array[chosen] for name, array in vars(self).items() if name != "names"}
        return type(self)(names=[self.names[index] for index in chosen], **arrays)

    def incidence(self, conductors: int) -> sp.csr_array:
        """H, such that H v is the voltage across each pair."""
        rows, floating = np.arange(len(self)), self.minus != GROUND
        signs = np.r_[np.ones(len(self)), -np.ones(floating.sum())]
        where = (np.r_[rows, rows[floating]], np.r_[self.plus, self.minus[floating]])
        return sp.csr_array((signs, where), shape=(len(self), conductors))


@dataclass(frozen=True, eq=False, kw_only=True)
class Nodes(Connections):
    """The voltages that are measured and limited: |v[plus] − v[minus]| / rated_pu."""

    rated_pu: Any = 1.0
    """√3 for a line-to-line voltage."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Inverters(Connections):
    """One entry for each phase of each inverter."""

    rating_kva: Any = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Loads(Connections):
    """Loads that draw p_kw·u^p_exponent and q_kvar·u^q_exponent at u = |voltage| / rated_pu."""

    p_kw: Any = ()
    q_kvar: Any = 0.0
    rated_pu: Any = 1.0
    p_exponent: Any = 0.0
    q_exponent: Any = 0.0
    v_min_pu: Any = 0.0
    """Below this u, and above v_max_pu, the load turns into an impedance, as in OpenDSS."""
    v_max_pu: Any = np.inf
    edge_exponent: Any = 0.0
    """That impedance draws u^edge_exponent of the nominal power at u = v_min_pu or v_max_pu."""
    fixed: Any = False
    """True for one that the load profile does not scale, such as a generator."""

    def depends_on_voltage(self) -> np.ndarray:
        has_exponent = (self.p_exponent != 0) | (self.q_exponent != 0)
        return has_exponent | (self.v_min_pu > 0) | np.isfinite(self.v_max_pu)


@dataclass(frozen=True, eq=False, kw_only=True)
class Storage(Connections):
    """One entry for each phase of each of the source's batteries.

    Each is also a load of the same name, until a `[devices]` table takes it over.
    """

    rating_kva: Any = ()
    capacity_kwh: Any = ()
    soc: Any = 0.5
    """The share of its capacity that it holds at the start."""
    soc_min: Any = 0.0
    efficiency: Any = 1.0
    """Each way."""
