"""Global horizontal irradiance from the files of weather services, through pvlib."""

import io
import re
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import cosim

from ..messages import needs_extra
from ..tabular.files import unpack
from ..time_units import HOUR_S

_JUMP_OF_YEARS = np.timedelta64(300, "D")
"""Rows further apart than this are of months that were taken from different years."""


@dataclass(frozen=True)
class Irradiance:
    """What a provider's file says, before missing values are found."""

    ghi: Any
    """A pandas Series in W/m², indexed by the file's stamps with their time zone."""
    shift_s: Any = 0.0
    """From each stamp to the instant that its value describes best."""
    typical: bool = False
    """Whether the months come from different years."""
    local_h: float | None = None
    """The site's standard time, in hours ahead of UTC. None if the file knows only UTC."""


def read_irradiance(path: Path, column: str | None) -> Irradiance:
    """Recognise the format from the first lines, and read it."""
    try:
        from pvlib import iotools
    except ImportError:
        raise cosim.InputError(f"this {needs_extra('weather')}") from None
    # Only place names are ever outside ASCII, and they are not used: any code page will do.
    text = cosim.read_text(path, "latin-1", data=unpack(path))
    if not text.startswith("{"):  # A spreadsheet pads short rows with commas; JSON needs its own.
        text = "".join(f"{line}\n" for raw in text.split("\n") if (line := raw.rstrip(", \t")))
    name = next((name for name, (mark, _) in _FORMATS.items() if re.match(mark, text)), None)
    if name is None:
        raise cosim.InputError(
            f"{path} is in none of the formats {', '.join(_FORMATS)}. Use the file as its provider "
            'wrote it, or plugin = "csv" for a plain table'
        )
    try:
        return _FORMATS[name][1](iotools, _Source(path, text, column))
    except cosim.InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        reason = str(error).strip().partition("\n")[0][:200]
        raise cosim.InputError(
            f"{path} begins like the {name} format, but pvlib cannot read it ({reason}). "
            "Use the whole file, as its provider wrote it"
        ) from error


@dataclass(frozen=True)
class _Source:
    path: Path
    text: str
    column: str | None

    def pick(self, data: Any, usual: list[str]) -> Any:
        """The column that the user named, or else the only one of the `usual`."""
        if data.empty:
            raise cosim.InputError(f"{self.path} has no rows. Use the whole file")
        names = [self.column] if self.column else usual
        if len(names) != 1 or names[0] not in data:
            choices = usual if len(names) > 1 else data.columns
            raise cosim.InputError(
                f"{self.path}: set column to the irradiance in W/m², one of "
                + ", ".join(map(repr, choices))
            )
        return data[names[0]].astype(float)


def _offset_h(data: Any) -> float:
    return data.index[0].utcoffset().total_seconds() / HOUR_S


def _midc(iotools: Any, source: _Source) -> Irradiance:
    data = iotools.read_midc(io.StringIO(source.text), raw_data=not source.text.startswith("DATE"))
    usual = [name for name in data if re.match(r"Global.*\[W/m\^2\]", name)]
    return Irradiance(source.pick(data, usual), local_h=_offset_h(data))


def _surfrad(iotools: Any, source: _Source) -> Irradiance:
    with tempfile.TemporaryDirectory() as folder:  # pvlib takes only a plain file.
        (plain := Path(folder, "surfrad.dat")).write_bytes(source.text.encode("ascii", "replace"))
        data, _ = iotools.read_surfrad(plain)
    ghi = source.pick(data, ["ghi"])
    flag = f"{ghi.name}_flag"  # Anything but 0 failed the network's quality checks.
    return Irradiance(ghi.where(data[flag] == 0) if flag in data else ghi)


def _nsrdb(iotools: Any, source: _Source) -> Irradiance:
    data, site = iotools.read_nsrdb_psm4(io.StringIO(source.text))
    typical = _mixes_years(data)
    return Irradiance(source.pick(data, ["ghi"]), typical=typical, local_h=site["Local Time Zone"])


def _pvgis(iotools: Any, source: _Source) -> Irradiance:
    kind = "json" if source.text.startswith("{") else "csv"
    data, site = iotools.read_pvgis_tmy(io.BytesIO(source.text.encode()), pvgis_format=kind)
    inputs = site["inputs"]
    late_h = inputs.get("location", {}).get("irradiance_time_offset")
    late_h = late_h or inputs.get("irradiance time offset", 0)
    return Irradiance(source.pick(data, ["ghi"]), HOUR_S * late_h, typical=True)


def _tmy3(iotools: Any, source: _Source) -> Irradiance:
    """Each value is the mean of the hour that ends at its stamp."""
    data, site = iotools.read_tmy3(io.StringIO(source.text))
    return Irradiance(source.pick(data, ["ghi"]), -HOUR_S / 2, typical=True, local_h=site["TZ"])


def _epw(iotools: Any, source: _Source) -> Irradiance:
    """Each value is the mean of an hour, or an equal part of one; pvlib gives the hour's start."""
    data, site = iotools.read_epw(io.StringIO(source.text))
    if (site["city"], site["data_type"]) == ("unknown", "ECMWF/ERA"):
        warnings.warn(
            f"{source.path}: the sun in PVGIS's EPW files can be most of an hour off the stated "
            "clock. Its CSV files give the exact times",
            stacklevel=2,
        )
    parts = int(np.sum(data.index == data.index[0]))
    shift_s = (data.groupby(level=0).cumcount().to_numpy() + 0.5) * HOUR_S / parts
    return Irradiance(source.pick(data, ["ghi"]), shift_s, _mixes_years(data), site["TZ"])


def _mixes_years(data: Any) -> bool:
    return bool((abs(np.diff(data.index.values)) > _JUMP_OF_YEARS).any())


_FORMATS: dict[str, tuple[str, Callable[[Any, _Source], Irradiance]]] = {
    "MIDC": (r"DATE \(MM/DD/YYYY\),|[^,\n]*,Year,DOY,", _midc),
    "SURFRAD": (r".*\n.* m version", _surfrad),
    "NSRDB": (r"Source,Location ID,", _nsrdb),
    "PVGIS": (r'Latitude \(decimal degrees\)|\{\s*"inputs"', _pvgis),
    "TMY3": (r".*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),", _tmy3),
    "EPW": (r"LOCATION,", _epw),
}
