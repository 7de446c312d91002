"""Lines, transformers, switches and shunts, and the terminals at which they meet conductors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cosim.errors import InputError
from cosim.names import distinct


@dataclass(frozen=True, eq=False)
class Branch:
    """A line, transformer, switch or shunt: `admittance @ v[conductors]` flows into it."""

    conductors: Sequence[int]
    admittance: np.ndarray
    """While it is closed."""
    length_m: float = 0.0
    """0 when unknown. Lengths only place devices under clouds, and draw the feeder."""
    _: KW_ONLY
    name: str = ""
    """By default its buses, as in 701-702."""
    aliases: Sequence[str] = ()
    """Other names by which a scenario may call it, such as those of its switches."""
    rating_kva: ArrayLike = 0.0
    """What the rated current carries at 1 pu, for each conductor or for all. 0 for no rating."""
    rating_is_default: bool = False
    """Whether the source's program assumed the rating, because its owner gave none."""
    open: bool = False
    open_admittance: np.ndarray | None = None
    """What is left while it is open, such as a cable that stays charged from one end."""
    is_source: bool = False
    """True for the impedance of the supply, whose loss is not the feeder's."""


@dataclass(frozen=True, eq=False)
class Branches:
    """What is known of each branch as a whole. The arrays hold truth values."""

    names: tuple[str, ...]
    open: np.ndarray
    rating_is_default: np.ndarray
    is_source: np.ndarray

    @classmethod
    def of(cls, branches: Sequence[Branch], bus: Sequence[str]) -> "Branches":
        given = [branch.name for branch in branches if branch.name]
        if twice := [name for name, count in Counter(given).items() if count > 1]:
            raise InputError(f"more than one branch is named {twice[0]!r}. Rename one")
        unnamed = (branch.conductors for branch in branches if not branch.name)
        made = iter(distinct((name_by_buses(bus, at) for at in unnamed), given))
        return cls(
            names=tuple(branch.name or next(made) for branch in branches),
            open=np.array([branch.open for branch in branches], bool),
            rating_is_default=np.array([branch.rating_is_default for branch in branches], bool),
            is_source=np.array([branch.is_source for branch in branches], bool),
        )

    def take(self, chosen: np.ndarray) -> "Branches":
        flags = {name: array[chosen] for name, array in vars(self).items() if name != "names"}
        return Branches(tuple(self.names[index] for index in chosen), **flags)


def name_by_buses(bus: Sequence[str], conductors: Sequence[int]) -> str:
    return "-".join(dict.fromkeys(bus[conductor] for conductor in conductors))


@dataclass(frozen=True, eq=False)
class Terminals:
    """The ends of all branches: `admittance @ v` is the current into the branch at each."""

    conductor: np.ndarray
    branch: np.ndarray
    admittance: sp.csr_array
    switched_admittance: sp.csr_array
    """The same with each branch in its other state: open if it is closed, and closed if open."""
    length_m: np.ndarray
    """The length of each terminal's branch."""
    rating_kva: np.ndarray

    @classmethod
    def of(cls, branches: Sequence[Branch], conductors: int) -> "Terminals":
        if not branches:
            raise InputError("the feeder has no lines. Add at least one")
        sizes = [len(branch.conductors) for branch in branches]
        ratings = [np.broadcast_to(b.rating_kva, len(b.conductors)) for b in branches]
        now = [b.open_admittance if b.open else b.admittance for b in branches]
        switched = [b.admittance if b.open else b.open_admittance for b in branches]
        return cls(
            conductor=np.concatenate([branch.conductors for branch in branches]).astype(np.int64),
            branch=np.repeat(np.arange(len(branches)), sizes),
            admittance=_stacked(branches, now, conductors),
            switched_admittance=_stacked(branches, switched, conductors),
            length_m=np.repeat([float(branch.length_m) for branch in branches], sizes),
            rating_kva=np.concatenate(ratings).astype(float),
        )


def _stacked(
    branches: Sequence[Branch], matrices: Sequence[np.ndarray | None], conductors: int
) -> sp.csr_array:
    """[terminal, conductor]. A branch with no matrix has empty rows."""
    rows: list[int] = []
    columns: list[int] = []
    values, terminals = [np.zeros(0, complex)], 0
    for branch, matrix in zip(branches, matrices, strict=True):
        size = len(branch.conductors)
        if matrix is not None:
            rows += [terminals + row for row in range(size) for _ in range(size)]
            columns += list(branch.conductors) * size
            values.append(np.ravel(matrix))
        terminals += size
    where = np.array(rows, np.int64), np.array(columns, np.int64)
    return sp.csr_array((np.concatenate(values), where), shape=(terminals, conductors))


def scaled_rows(matrix: sp.csr_array, factor: np.ndarray) -> sp.csr_array:
    """A copy with each row times its factor, and its entries in the same order."""
    scaled = matrix.copy()
    scaled.data *= np.repeat(factor, np.diff(matrix.indptr))
    return scaled
