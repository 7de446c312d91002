"""Turn a caller's values into finite floats, or say which one is wrong."""

import math
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from cosim.errors import InputError

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64] | sparse.sparray | sparse.spmatrix | LinearOperator


def as_number(name: str, value: Any, *, positive: bool = False) -> float:
    """`value` as a finite float that is not negative."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be one real number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        least = "above 0" if positive else "at least 0"
        raise InputError(f"{name} must be finite and {least}, not {number:g}.")
    return number


def as_vector(name: str, value: Any, size: int | None = None) -> Vector:
    """A finite one-dimensional copy of `value`."""
    vector = _as_array(name, value)
    if vector.ndim != 1 or size not in (None, vector.size):
        wanted = "one dimension" if size is None else f"shape ({size},)"
        raise InputError(f"{name} must have {wanted}, but has shape {vector.shape}.")
    return vector.copy()


def as_matrix(name: str, value: Any) -> Matrix:
    """`value` as a finite matrix of the same kind: dense, sparse or an operator."""
    if isinstance(value, LinearOperator):
        _probe(name, value)
        return value
    matrix = value if sparse.issparse(value) else _as_array(name, value)
    if matrix.ndim != 2:
        raise InputError(f"{name} must have two dimensions, but has shape {matrix.shape}.")
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        _as_array(name, matrix.data)
    return matrix


def _as_array(name: str, value: Any) -> NDArray[np.float64]:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length.") from None
    if array.dtype.kind not in "biuf":
        found = array.dtype.name if array.ndim else type(value).__name__
        raise InputError(f"{name} must be an array of real numbers, not of type {found}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return array.astype(np.float64, copy=False)


def _probe(name: str, operator: LinearOperator) -> None:
    """An operator hides its entries, so try one product in each direction."""
    rows, columns = operator.shape
    try:
        products = operator.matvec(np.ones(columns)), operator.rmatvec(np.ones(rows))
    except NotImplementedError:
        raise InputError(f"{name} has no transpose. Give the LinearOperator an rmatvec.") from None
    except ValueError as error:
        raise InputError(
            f"{name} fails as an operator of shape {operator.shape}: {error}"
        ) from error
    for product in products:
        _as_array(name, product)
