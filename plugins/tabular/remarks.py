"""What a table says about its values, in titles and in columns of units or quality."""

import re
import warnings

import numpy as np

from .cells import name_key
from .table import Table
from .units import UNIT_HEADER, unit_in_titles, unit_mentioned

_KIND_HEADER = re.compile(r"(read|reading|measurement|data)_?type|variable|quantity|metric")
_QUALITY_HEADER = re.compile(r"(\w+_)?(quality|status|flag)")
_BAD_QUALITY = re.compile(r"bad|invalid|missing|error|fault|fail", re.I)


def unit_columns(table: Table) -> list[int]:
    """Those that give the unit of each row."""
    keys = [name_key(name).replace("_", " ") for name in table.header]
    return [k for k, key in enumerate(keys) if UNIT_HEADER.fullmatch(key)]


class Remarks:
    def __init__(self, table: Table, naming: list[int]) -> None:
        """The columns `naming` the rows may hold units too, as the tag "F1.MW" does."""
        self._table, keys = table, list(enumerate(map(name_key, table.header)))
        self.title_unit = unit_in_titles(table.titles)
        self.mentioned_unit = unit_mentioned(table.titles)
        kinds = [k for k, key in keys if _KIND_HEADER.fullmatch(key)]
        self._describing = {k: table.distinct(k) for k in unit_columns(table) + kinds + naming}
        self._quality = {k: table.distinct(k) for k, key in keys if _QUALITY_HEADER.fullmatch(key)}

    def descriptions(self, rows: np.ndarray) -> dict[int, list[str]]:
        """For each column that may hold units, its distinct cells in these rows."""
        return {
            column: [cells[k] for k in np.unique(of_row[rows])]
            for column, (cells, of_row) in self._describing.items()
        }

    def question_quality(self, rows: np.ndarray) -> None:
        """Warn, once for each column of flags, if any of these rows is flagged as bad."""
        table = self._table
        for column, (cells, of_row) in list(self._quality.items()):
            is_bad = np.array([bool(_BAD_QUALITY.match(cell)) for cell in cells])
            for row in rows[is_bad[of_row[rows]]][:1]:
                del self._quality[column]
                warnings.warn(
                    f"{table.place(row)}: the value is used, though {table.label(column)} says "
                    f"{cells[of_row[row]]!r}. To leave out such rows, set "
                    f'where = {{ "{table.header[column]}" = "{cells[np.argmin(is_bad)]}" }}',
                    stacklevel=2,
                )
