"""The cells of workbooks and Parquet files, as the text that a CSV file would hold."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import cosim

from ..messages import needs_extra
from .cells import Row, name_key, trimmed
from .files import choose_part
from .layout import SAMPLE_ROWS

MAX_CELLS = 50_000_000
MAX_SHEET_BYTES = 1_000_000_000
"""Of a workbook's XML, which takes some 40 bytes for a cell."""
_EXCEL_DAY_0 = datetime.datetime(1899, 12, 31)
_EXCEL_FIRST_YEAR = 1900
"""A date in it is a time of day, or a duration, that was given a date's format."""
_DRIFT_S = 0.02
"""Times that were filled down a column drift off the whole second, by less than this."""


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it leaves out
            yield
    except ImportError:
        raise cosim.InputError(
            f"{path} is {kind}, which {needs_extra('tables')}, or save it as CSV"
        ) from None
    except (cosim.InputError, Warning):
        raise
    except Exception as error:  # The libraries have no one error for a damaged file.
        raise cosim.InputError(
            f"{path} is {kind} that cannot be read ({error}). Save it again, or as CSV"
        ) from error


class Workbook:
    """One sheet of an .xlsx file: `sheet`, or the only one, or that with the column `holding`."""

    def __init__(
        self, path: Path, data: bytes, sheet: str | None, holding: str | None, option: str | None
    ) -> None:
        self._path, self._data = path, data
        self.typed: set[int] = set()
        """The columns in which `rows` has so far met fractions stored as numbers."""
        with _reading(path, "a workbook"):
            parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
            if sum(part.file_size for part in parts) > MAX_SHEET_BYTES:
                raise cosim.InputError(
                    f"{path} unpacks to over {MAX_SHEET_BYTES / 1e9:g} GB. Keep only what is needed"
                )
            self._book = self._open(computed=False)
            names = [
                each.title
                for each in self._book.worksheets
                if (sheet or each.sheet_state == "visible") and self._words(each.title)
            ]
            names = [name for name in names if holding in self._words(name)] or names
        self.sheet = choose_part(path, names, sheet, option)

    def rows(self) -> Iterator[Row]:
        computed, reached = None, 0
        with _reading(self._path, "a workbook"):
            for line, cells in enumerate(_cells(self._book, self.sheet), 1):
                values = [cell.value for cell in cells]
                if formulas := [k for k, cell in enumerate(cells) if cell.data_type == "f"]:
                    computed = computed or _cells(self._open(computed=True), self.sheet)
                    results, reached = next(islice(computed, line - reached - 1, None)), line
                    for k in formulas:
                        values[k] = self._result(results[k], cells[k].coordinate)
                self.typed.update(k for k, value in enumerate(values) if type(value) is float)
                if row := trimmed(map(_text, values)):
                    yield Row(line, row, is_quoted=True)

    def _open(self, computed: bool) -> Any:
        import openpyxl

        return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=computed)

    def _words(self, sheet: str) -> set[str]:
        rows = islice(_cells(self._book, sheet), SAMPLE_ROWS)
        return {name_key(str(cell.value)) for row in rows for cell in row if cell.value is not None}

    def _result(self, cell: Any, coordinate: str) -> Any:
        if cell.value is None and cell.data_type == "n":
            raise cosim.InputError(
                f"{self._path}, cell {coordinate}: the formula was never calculated. "
                "Open the workbook in a spreadsheet program, and save it"
            )
        return cell.value


def _cells(book: Any, sheet: str) -> Iterator[Any]:
    book[sheet].reset_dimensions()  # Some programs state too few rows.
    return book[sheet].iter_rows()


def _text(value: Any) -> str:
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(_EXCEL_DAY_0, value)
    if isinstance(value, datetime.timedelta):
        value = _EXCEL_DAY_0 + value
    if not isinstance(value, datetime.datetime):
        return "" if value is None else str(value).replace("\n", " ")
    whole = (value + datetime.timedelta(seconds=_DRIFT_S)).replace(microsecond=0)
    value = whole if abs(value - whole).total_seconds() < _DRIFT_S else value
    if value.year > _EXCEL_FIRST_YEAR:
        return str(value).removesuffix(" 00:00:00")
    hours = (value - _EXCEL_DAY_0) // datetime.timedelta(hours=1)
    return f"{hours:02}:{value.time().isoformat().partition(':')[2]}"


def parquet_columns(path: Path, data: bytes) -> list[tuple[str, str, bool, str]]:
    """For each column: its name, its unit, whether it is of numbers, and its cells, one a line."""
    with _reading(path, "a Parquet file"):
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
            raise cosim.InputError(f"{path} has over {MAX_CELLS:,} cells. Keep only those needed")
        table = file.read(use_threads=False)
        columns = list(map(_parquet_column, table.column_names, table.columns))
    return sorted(columns, key=lambda column: bool(column[0]))  # pandas puts its index last.


def _parquet_column(name: str, column: Any) -> tuple[str, str, bool, str]:
    import pyarrow as arrow

    name, unit = "" if name.startswith("__index_level_") else name.strip(), ""
    if arrow.types.is_duration(column.type):
        column, unit = column.cast(arrow.duration("ms"), safe=False).cast(arrow.int64()), "ms"
    is_number = arrow.types.is_floating(column.type) or arrow.types.is_decimal(column.type)
    cells = column.cast(arrow.string()).fill_null("").to_pylist()
    if arrow.types.is_timestamp(column.type):
        parts = [cell.partition(" ") for cell in cells]
        if not any(clock.strip("0:.") for _, _, clock in parts):  # All are at midnight.
            cells = [date for date, _, _ in parts]
    return name, unit, is_number, "\n".join(cell.replace("\n", " ").strip() for cell in cells)
