"""Branches of a balanced feeder."""

from typing import Any

import numpy as np

import cosim


def pi_branch(
    ends: list[int],
    series: complex,
    shunt: complex,
    ratio: complex = 1,
    length_m: float = 0,
    **fields: Any,
) -> cosim.Branch:
    """A π section behind an ideal transformer of `ratio` : 1. Admittances are in kVA/pu²."""
    own = series + shunt / 2
    matrix = [[own / abs(ratio) ** 2, -series / np.conj(ratio)], [-series / ratio, own]]
    return cosim.Branch(ends, np.array(matrix), length_m, **fields)


def shunt_branches(admittance: np.ndarray) -> list[cosim.Branch]:
    """A branch to ground for each bus whose entry, in kVA/pu², is not zero."""
    return [cosim.Branch([i], np.array([[y]])) for i, y in enumerate(admittance) if y]
