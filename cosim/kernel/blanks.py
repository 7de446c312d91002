"""Blank observations, made a chunk at a time, and the compiled copying that fills them.

An observation's arrays are views of one row of a table. They lie one after another in it, each as
[case, entry] if the controller is batched.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from itertools import chain, repeat
from typing import Any

import numpy as np

from cosim.jit import bound, compiled_in_place
from cosim.kernel.wiring import Wiring
from cosim.plugin.controller import Observation

CHUNK_VALUES = 65_536
MOST_CHUNK_ROWS = 64
"""An observation that a controller keeps holds the memory of its chunk."""
_FIELDS = [field.name for field in fields(Observation)]
_VALUES, _AGES = range(2)


@compiled_in_place
def _fill(wires: np.ndarray, source: np.ndarray, row: int, table: np.ndarray, number: int) -> None:
    """Each of `wires` adds some consecutive columns of a case's row to entries of `table[number]`.

    It has the first entry, the case, the first column, and how many there are.
    """
    for k in range(len(wires)):
        into, out_of = table[number, wires[k, 0] :], source[wires[k, 1], row, wires[k, 2] :]
        for j in range(wires[k, 3]):
            into[j] += out_of[j]


class Blanks:
    """Of one instance of a controller."""

    values: np.ndarray
    """[number, entry]: the table behind the newest chunk."""
    ages: np.ndarray
    """The same for the ages, if it is remote."""

    def __init__(
        self, wiring: Wiring, cases: Sequence[int], is_batched: bool, is_remote: bool
    ) -> None:
        self._wiring, self._cases, self._tables = wiring, cases, 1 + is_remote
        count, lead = len(cases), (len(cases),) * is_batched
        place = {name: slice(count * at.start, count * at.stop) for name, at in wiring.parts}
        shape = {name: (*lead, at.stop - at.start) for name, at in wiring.parts}
        arrays, ages = list(wiring.shown), dict(wiring.ages)
        if is_batched:  # Otherwise these are plain numbers.
            arrays, ages = [*arrays, "head_p_kw"], ages | {"head_p_kw": "head_age_s"}
            shape["head_p_kw"] = lead
        self._views = [(name, _VALUES, place[name], shape[name]) for name in arrays]
        same: dict[str, Any] = {"head_age_s": 0.0}
        for name, age in ages.items():
            if is_remote:
                self._views.append((age, _AGES, place[name], shape[name]))
            else:
                same[age] = _fresh(shape[name])
        self._by_field: dict[str, Iterable[Any]] = {own: repeat(same.get(own)) for own in _FIELDS}
        self.numbered: Iterator[tuple[int, Observation]]
        """Without end: each observation, after the number of its row."""
        self.numbered = chain.from_iterable(iter(self._chunk, None))

    def filler(self, entries: np.ndarray, columns: np.ndarray) -> Callable[..., None]:
        """`_fill`, with wires that add these columns to these entries in every case."""
        starts = np.array([at.start for _, at in self._wiring.parts])
        widths = np.diff(starts, append=self._wiring.size)
        part = np.repeat(np.arange(len(starts)), widths)[entries]
        goes_on = (np.diff(entries) == 1) & (np.diff(columns) == 1) & (np.diff(part) == 0)
        first = np.flatnonzero(np.r_[True, ~goes_on][: len(entries)])
        start, width, count = starts[part[first]], widths[part[first]], len(self._cases)
        wires = np.empty((count, len(first), 4), np.uint32)
        wires[..., 0] = count * start + np.arange(count)[:, None] * width + (entries[first] - start)
        wires[..., 1], wires[..., 2] = np.array(self._cases)[:, None], columns[first]
        wires[..., 3] = np.diff(first, append=len(entries))
        then = "float64[:, :, ::1], intp, float64[:, ::1], intp"
        return bound(_fill, wires.reshape(-1, 4), then=then)

    def _chunk(self) -> Iterator[tuple[int, Observation]]:
        size = len(self._cases) * self._wiring.size
        rows = min(MOST_CHUNK_ROWS, 1 + CHUNK_VALUES // max(size, 1))
        tables = np.zeros((self._tables, rows, size))
        self.values, self.ages = tables[_VALUES], tables[-1]
        for field, table, place, shape in self._views:
            self._by_field[field] = tables[table, :, place].reshape(rows, *shape)
        return enumerate(map(Observation, *self._by_field.values()))


def _fresh(shape: tuple[int, ...]) -> np.ndarray:
    """The ages where there is no network. All observations share them."""
    age_s = np.zeros(shape)
    age_s.flags.writeable = False
    return age_s
