"""The options of the `csv` profile."""

import datetime
from typing import Annotated, Any, Literal, Self

import pydantic

import cosim

from ..tabular.dates import DateOrder
from ..tabular.time_values import TimeUnit
from ..tabular.zones import TimeZone
from .series import Interpolation

Name = Annotated[str, pydantic.BeforeValidator(lambda x: str(x) if type(x) is int else x)]


class CsvOptions(cosim.Options):
    path: cosim.FilePath
    """The file."""
    column: Name | None = None
    """The one column that serves every device. In long form, the column of values."""
    columns: dict[str, Name] | None = None
    """The column, or in long form the meter, of each bus or device, if not of its name."""
    where: dict[str, Name] | None = None
    """Only the rows with these cells are read: { "Read Type" = "Import" }."""
    energy: Literal["interval", "cumulative"] | None = None
    """The values are each interval's energy, or a register's readings, and become mean power."""
    normalize: Literal["peak", "nominal"] | None = None
    """Divides each column by its largest magnitude, or by the nominal kW of its devices."""
    scale: float | None = None
    """Multiplies the values, after `normalize`: 0.001 turns W/m² into a share."""
    start: cosim.ClockTime | None = None
    """Time of the first row. Required without a time column; with one, it shifts the file."""
    step: cosim.Duration | None = None
    """Time between rows, for a file with no time column."""
    day: datetime.date | None = None
    """The date in the file that is the run's first day. By default, the first date."""
    timezone: TimeZone | None = None
    """The run's zone, as "Europe/Berlin" or "-07:00". The file's too, unless it says."""
    file_timezone: TimeZone | None = None
    """The zone of the file's stamps, when it is not the run's."""
    stamps: Literal["start", "end"] | None = None
    """Which end of its interval a stamp gives. By default the start, unless its header says."""
    interpolation: Interpolation | None = None
    """Between rows: "linear" or "hold". By default prices are held, and the rest is linear."""
    max_gap: cosim.Duration | None = None
    """The longest time between two values that is bridged. By default no gap is."""
    missing: tuple[float | str, ...] | None = None
    """What stands for a missing value: [-999, "Bad"]. With [], no number is taken for a code."""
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
    sheet: Name | None = None
    """The sheet of a workbook, or the file in a zip, when it has several."""

    @pydantic.field_validator("time_column", "missing", mode="before")
    @classmethod
    def _one_or_several(cls, names: Any) -> Any:
        return [names] if isinstance(names, str | int | float) else names

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.start is not None and self.day is not None:
            raise ValueError("start and day exclude each other. Remove one")
        if self.step == 0:
            raise ValueError('step is zero. Give the time between rows, as in "1s"')
        return self
