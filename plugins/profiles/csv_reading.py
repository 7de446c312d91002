"""From the file of a `csv` profile to its series, whether the table is wide or long."""

import warnings
from typing import Any, NamedTuple

import numpy as np

import cosim

from ..tabular.day_rows import one_row_per_time
from ..tabular.delimited import read_table
from ..tabular.remarks import Remarks, unit_columns
from ..tabular.row_times import RowTimes, Timed, counted_times
from ..tabular.table import Table
from ..tabular.time_columns import find_time_columns, leading_times, zone_columns
from .csv_options import CsvOptions
from .csv_values import Values
from .device_names import DeviceNames
from .long_form import Meters, find_meters, meters_of_devices, rows_where, value_column
from .series import Interpolation, Series
from .value_columns import Chosen, column_named, mapped_columns, matched_columns


class Loaded(NamedTuple):
    series: list[Series]
    of_device: np.ndarray
    """Among the columns of all the series, side by side. Only one, if that serves every device."""
    fixed_loads: tuple[str, ...]

    @property
    def nbytes(self) -> int:
        return sum(series.nbytes for series in self.series)


class Reading:
    """`run` is the profile's context."""

    def __init__(self, options: CsvOptions, run: Any, names: DeviceNames) -> None:
        self._options, self._run, self._names = options, run, names

    def load(self) -> Loaded:
        options, table = self._options, self._table()
        chosen = self._chosen_by_name(table)
        given = [column_named(table, name) for name in options.time_column or ()]
        found = find_time_columns(table)
        if options.time_unit and not found and len(table.header) > 1:
            found = [0]
        times = given or leading_times(table, [k for k in found if k not in chosen])
        clock = RowTimes(table, times, options) if times else None
        # These hold neither values nor the names of meters.
        others = given + found + zone_columns(table) + unit_columns(table)
        others += self._filtered(table)
        if table.header[0] == "#":  # It numbers the rows.
            others.append(0)
        free = [k for k in range(len(table.header)) if k not in others]
        if clock and len(free) > 1:
            wanted = {name.lower() for name in (options.columns or {}).values()}
            wanted = wanted or set(self._names.all())
            labels = [k for k in free if k not in chosen and table.header[k].lower() not in wanted]
            if meters := find_meters(table, clock.stamps, labels, wanted, bool(options.duplicates)):
                return self._long(table, clock, meters, [k for k in free if k != meters.column])
        return self._wide(table, clock, others)

    def _filtered(self, table: Table) -> list[int]:
        return [column_named(table, name) for name in self._options.where or ()]

    def _chosen_by_name(self, table: Table) -> set[int]:
        if self._options.column is not None:
            return {column_named(table, self._options.column)}
        names = {name.lower() for name in (self._options.columns or {}).values()}
        return {k for k, name in enumerate(table.header) if name.lower() in names}

    def _table(self) -> Table:
        options = self._options
        names = [*filter(None, [options.column]), *(options.columns or {}).values()]
        table = read_table(
            options.path,
            names or self._names.all(),
            options.encoding,
            options.decimal,
            sheet=options.sheet,
            has_options=True,
        )
        if not len(table):
            raise cosim.InputError(f"{table.path} has no rows of numbers. Check the path")
        if table.header == ("",):
            self._question_first_value(table)
        return one_row_per_time(rows_where(table, options.where or {}))

    def _question_first_value(self, table: Table) -> None:
        first, *rest = table.cells(0)
        if first == "0" and rest and all("." in cell for cell in rest):
            header = "the header that pandas gives an unnamed Series"
        elif len(first) > 1 and first.lower() in self._names.known:
            header = "a header that names a bus"
        else:
            return
        warnings.warn(
            f"{table.place(0)}: {first} is read as the first value. If it is {header}, remove it",
            stacklevel=2,
        )

    def _wide(self, table: Table, clock: RowTimes | None, others: list[int]) -> Loaded:
        chosen, fixed_loads = self._choose(table, others)
        columns, of_device = np.unique(chosen, return_inverse=True)
        remarks = Remarks(table, self._filtered(table))
        values = [Values(table, int(k), remarks, self._options, self._run) for k in columns]
        if clock:
            is_empty = np.all([np.isnan(each.numbers) for each in values], axis=0)
            (timed,) = clock.of_series([np.arange(len(table))], is_empty, self._run.start_s)
        else:
            timed = counted_times(table, self._options)
        self._check_units(table, [each.units(timed.rows) for each in values])
        return Loaded([self._series(values, timed, bool(clock))], of_device, fixed_loads)

    def _long(self, table: Table, clock: RowTimes, meters: Meters, free: list[int]) -> Loaded:
        name = self._options.column
        column = value_column(table, free) if name is None else column_named(table, name)
        chosen, fixed_loads = meters_of_devices(table, meters, self._options.columns, self._names)
        used, of_device = np.unique(chosen, return_inverse=True)
        remarks = Remarks(table, [*self._filtered(table), meters.column])
        values = Values(table, column, remarks, self._options, self._run)
        order = np.argsort(meters.of_row, kind="stable")
        rows = np.split(order, np.cumsum(np.bincount(meters.of_row))[:-1])
        timed = clock.of_series(
            [rows[k] for k in used], np.isnan(values.numbers), self._run.start_s
        )
        self._check_units(table, [values.units(each.rows) for each in timed])
        series = [self._series([values], each, is_stamped=True) for each in timed]
        return Loaded(series, of_device, fixed_loads)

    def _choose(self, table: Table, others: list[int]) -> Chosen:
        column, columns = self._options.column, self._options.columns
        if column is not None and columns is not None:
            raise cosim.InputError(
                f"column and columns exclude each other, unless {table.path} has rows for each of "
                "several meters. Remove one"
            )
        if column is not None:
            return [column_named(table, column)], ()
        if columns is not None:
            return mapped_columns(table, columns, self._names)
        try:
            return matched_columns(table, others, self._names)
        except cosim.InputError:
            table.check_names(table.header, self._names.buses)
            raise

    def _check_units(self, table: Table, units: list[list[str]]) -> None:
        distinct = sorted({own[0] for own in units if own})
        if len(distinct) > 1 and self._options.normalize != "peak":
            raise cosim.InputError(
                f"{table.path} has values in {' and '.join(distinct)}, which one scale cannot "
                'serve. Write them all in one unit, or set normalize = "peak"'
            )

    def _series(self, columns: list[Values], timed: Timed, is_stamped: bool) -> Series:
        options, run = self._options, self._run
        found = [each.series(timed) for each in columns]
        rows, time_ms = found[0][0]
        places = [each.place(rows) for each in columns]
        usual: Interpolation = "hold" if run.quantity == "price" or options.energy else "linear"
        shift = "move the file with this profile's start"
        if is_stamped:
            shift += ", day or timezone"
        starts_a_row_late = 0 < time_ms[0] - 1000 * run.start_s <= np.ptp(time_ms[:2])
        if is_stamped and starts_a_row_late and not options.stamps:
            shift += '. If its stamps end their intervals, set stamps = "end"'
        return Series(
            time_ms / 1000,
            np.column_stack([values for _, values in found]),
            run,
            interpolation=options.interpolation or usual,
            max_gap_s=options.max_gap,
            place=lambda k, row: places[k](row),
            shift=shift,
        )
