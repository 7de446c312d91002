"""The `csv` profile."""

import datetime
import warnings
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic

import cosim

from ..tabular.delimited import Table, read_table
from ..tabular.row_times import counted_times, stamped_times
from ..tabular.stamps import DateOrder
from ..tabular.time_columns import TimeUnit, find_time_columns
from ..tabular.units import rescale
from ..tabular.zones import TimeZone
from .device_names import DeviceNames
from .series import Interpolation, Series
from .value_columns import Chosen, column_named, mapped_columns, matched_columns

Name = Annotated[str, pydantic.BeforeValidator(lambda x: str(x) if type(x) is int else x)]


class Csv(cosim.Profile):
    """Measurements in a delimited text file, with or without a header or a time column."""

    fixed_loads: tuple[str, ...] = ()

    class Options(cosim.Options):
        path: cosim.FilePath
        """The file."""
        column: Name | None = None
        """The one column that serves every device, when the file has several."""
        columns: dict[str, Name] | None = None
        """The column of each bus or device, when the headers are not their names."""
        normalize: Literal["peak"] | None = None
        """With "peak", each column is divided by its largest magnitude in the whole file."""
        scale: float | None = None
        """Multiplies the values, after `normalize`: 0.001 turns W/m² into a share."""
        start: cosim.ClockTime | None = None
        """Time of the first row. Required without a time column; with one, it shifts the file."""
        step: cosim.Duration | None = None
        """Time between rows, for a file with no time column."""
        day: datetime.date | None = None
        """The date in the file that is the run's first day. By default, the first date."""
        timezone: TimeZone | None = None
        """The run's zone, as "Europe/Berlin" or "-07:00". Times with no offset are read in it."""
        interpolation: Interpolation | None = None
        """Between rows: "linear" or "hold". By default prices are held, and the rest is linear."""
        max_gap: cosim.Duration | None = None
        """The longest time between two values that is bridged. By default no gap is."""
        duplicates: Literal["first", "last", "mean"] | None = None
        """What to keep of rows that have the same time. By default they are refused."""
        time_column: tuple[Name, ...] | None = None
        """The time column, or [date column, time column], when it is not found by itself."""
        time_unit: TimeUnit | None = None
        """The unit of a time column of plain numbers, when its header does not give it."""
        date_order: DateOrder | None = None
        """Whether 01/02/2024 is in February ("dmy") or January ("mdy")."""
        decimal: Literal[".", ","] | None = None
        """The decimal mark, when the file leaves it in doubt."""
        encoding: str | None = None
        """The code page of a file that is not Unicode, such as "cp1252"."""

        @pydantic.field_validator("time_column", mode="before")
        @classmethod
        def _one_or_several(cls, names: Any) -> Any:
            return [names] if isinstance(names, str | int) else names

        @pydantic.model_validator(mode="after")
        def _consistent(self) -> Self:
            for one, other in ("column", "columns"), ("start", "day"):
                if getattr(self, one) is not None and getattr(self, other) is not None:
                    raise ValueError(f"{one} and {other} exclude each other. Remove one")
            if self.step == 0:
                raise ValueError('step is zero. Give the time between rows, as in "1s"')
            return self

    def setup(self) -> None:
        options, run = self.options, self.context
        names = DeviceNames(run)
        table = self._read(names)
        times = [column_named(table, name) for name in options.time_column or ()]
        found = find_time_columns(table)
        if options.time_unit and not found and len(table.header) > 1:
            found = [0]
        chosen, self.fixed_loads = self._choose(table, times + found, names)
        self.vouches_for_unit = options.scale is not None
        columns, self._of_device = np.unique(chosen, return_inverse=True)
        times = times or [column for column in found if column not in columns]
        if times:
            rows, time_s = stamped_times(table, times, options, run.start_s)
        else:
            rows, time_s = np.arange(len(table)), counted_times(table, options)
        values = np.column_stack([self._numbers(table, column)[rows] for column in columns])
        time_s, firsts = np.unique(time_s, return_index=True)
        if len(firsts) < len(rows):
            values = _merge(values, firsts, options.duplicates, newest_first=rows[0] > 0)
        usual: Interpolation = "hold" if run.quantity == "price" else "linear"
        self._series = Series(
            time_s,
            values,
            run,
            interpolation=options.interpolation or usual,
            max_gap_s=options.max_gap,
            place=lambda k, row: _place(table, columns[k], rows[firsts[row]]),
            shift="move the file with this profile's start" + ", day or timezone" * bool(times),
        )

    def values(self, time_s: np.ndarray) -> np.ndarray:
        values = self._series.at(time_s)
        return values[:, 0] if values.shape[1] == 1 else values[:, self._of_device]

    def _read(self, devices: DeviceNames) -> Table:
        options = self.options
        names = [options.column] if options.column else (options.columns or {}).values()
        names = names or devices.all()
        try:
            table = read_table(options.path, names, options.encoding, options.decimal)
        except cosim.InputError as error:
            if isinstance(error.__cause__, UnicodeDecodeError):
                raise cosim.InputError(f'{error}, or set encoding, as in "cp1252"') from error
            raise
        if not len(table):
            raise cosim.InputError(f"{table.path} has no rows of numbers. Check the path")
        if table.header == ("",):
            first, *rest = table.cells(0)
            if first == "0" and rest and all("." in cell for cell in rest):
                warnings.warn(
                    f"{table.place(0)}: 0 is read as the first value. If it is the header that "
                    "pandas gives an unnamed Series, remove it",
                    stacklevel=2,
                )
        return table

    def _choose(self, table: Table, times: list[int], names: DeviceNames) -> Chosen:
        options = self.options
        if options.column is not None:
            return [column_named(table, options.column)], ()
        if options.columns is not None:
            return mapped_columns(table, options.columns, names)
        return matched_columns(table, times, names)

    def _numbers(self, table: Table, column: int) -> np.ndarray:
        return rescale(
            table.numbers(column),
            f"{table.header[column]} {table.units[column]}",
            self.context.quantity.removesuffix("_q"),
            self.options.normalize,
            self.options.scale,
            partial(_place, table, column),
        )


def _place(table: Table, column: int, row: int) -> str:
    return f"{table.place(row)}, {table.label(column)}"


def _merge(values: np.ndarray, firsts: np.ndarray, keep: str, newest_first: bool) -> np.ndarray:
    """One row for each run of rows that begins at `firsts`. First means nearest the file's top."""
    if keep == "mean":
        counts = np.add.reduceat(~np.isnan(values), firsts, dtype=float)
        return np.add.reduceat(np.nan_to_num(values), firsts) / np.where(counts, counts, np.nan)
    lasts = np.append(firsts[1:], len(values)) - 1
    return values[firsts if (keep == "first") != newest_first else lasts]
