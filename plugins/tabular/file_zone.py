"""The zone that a table names for its stamps."""

import re
import warnings

import numpy as np

import cosim

from .table import Table
from .time_columns import ZONE_HEADER, zone_columns
from .units import labelled
from .zone_names import REGION, which_zone, zone_named_in
from .zones import fixed_zone, local_offsets, offsets_at, usual_offsets, zone

_ZONE_TITLE = r"(?:time ?zone|zeitzone|\b(?:times?|stamps|timestamps) (?:are in|are|in))"


def file_zone(
    table: Table, columns: list[int], wall: np.ndarray, ending: bool, timezone: str | None
) -> str | None:
    """That of the local times `wall` in these columns. By default it is the run's `timezone`."""
    stated = _stated_zone(table, columns)
    if isinstance(stated, list) and timezone:
        return _loose_zone(table, stated, wall, ending, timezone)
    if not isinstance(stated, str):
        return timezone
    try:
        zone(stated)
    except ValueError:
        raise cosim.InputError(
            f'{table.path} names the unknown zone {stated!r}. Set file_timezone = "UTC" or another'
        ) from None
    if not timezone and local_offsets(wall, stated, ending)[1].any():
        return None  # Whatever it says, the file ignores summer time.
    return stated


def _loose_zone(
    table: Table, meanings: list[int], wall: np.ndarray, ending: bool, timezone: str
) -> str:
    """People write CET or EST both for a fixed offset and for the clock on the wall."""
    usual = usual_offsets(timezone, int(wall[0]))
    meanings = [ms for ms in meanings if ms in usual] or meanings
    if len(meanings) > 1:
        raise cosim.InputError(f"{table.path}: {which_zone('its zone', meanings)}")
    fixed = fixed_zone(meanings[0])
    if meanings[0] not in usual or local_offsets(wall, timezone, ending)[1].any():
        return fixed
    if (offsets_at(wall - meanings[0], timezone) != meanings[0]).any():
        warnings.warn(
            f"{table.path} names a zone that is {fixed} all year, but its times are read as the "
            f'clocks of {timezone} show them. Set file_timezone = "{fixed}" if the file ignores '
            f'their changes, or "{timezone}" if it follows them',
            stacklevel=2,
        )
    return timezone


def _stated_zone(table: Table, columns: list[int]) -> str | list[int] | None:
    """The zone in the stamps, their header, a column of its own or a title, as `zone_named_in`."""
    texts = re.findall(REGION, next(table.cells(columns[-1])))
    texts += [f"{table.header[k]} {table.units[k]}" for k in reversed(columns)]
    texts += _in_titles(table, rf"\b{re.escape(table.header[columns[-1]] or 'time')} in")
    if "local" not in table.header[columns[-1]].lower():
        texts += ["/".join(sorted(set(table.cells(k)))[::-1]) for k in zone_columns(table)]
        texts += _in_titles(table, _ZONE_TITLE)
        texts += [
            cell for label, cell in labelled(table.titles) if ZONE_HEADER.fullmatch(label.lower())
        ]
    return next(filter(None, map(zone_named_in, texts)), None)


def _in_titles(table: Table, lead: str) -> list[str]:
    """What follows these words."""
    found = (re.search(rf"{lead}[ :=;]+([^,;]+)", ";".join(row), re.I) for row in table.titles)
    return [match[1] for match in found if match]
