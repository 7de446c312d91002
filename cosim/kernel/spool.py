"""Rows that wait on disk until they are written to the trace."""

import pickle
import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from cosim.series import Series

Piece = tuple[int, dict[str, Series]]
"""Some consecutive rows, after the number of the first."""


class Spool:
    """Its file has no name, so none is left behind however the process ends."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._count = 0
        weakref.finalize(self, self._file.close)

    def add(self, first: int, series: dict[str, Series]) -> None:
        pickle.dump((first, as_stored(series)), self._file, pickle.HIGHEST_PROTOCOL)
        self._count += 1

    def pieces(self) -> Iterator[Piece]:
        self._file.seek(0)
        for _ in range(self._count):
            yield pickle.load(self._file)


def as_stored(series: dict[str, Series]) -> dict[str, Series]:
    with np.errstate(over="ignore"):
        return {
            name: own._replace(values=own.values.astype(np.float32)) for name, own in series.items()
        }
