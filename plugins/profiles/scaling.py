"""From a column of a `csv` profile to the quantity that the run needs. Units are never guessed."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import cosim

from ..tabular.row_times import interval_ms
from ..time_units import HOUR_MS

_EXPECTED = {
    "solar": "a share of the rating, from 0 to 1",
    "load": "a multiple of nominal load",
    "load_q": "a multiple of nominal load",
    "head_setpoint": "a power in kW",
    "slack": "a voltage in pu",
    "price": "the price of a kWh",
}
_LARGEST = {
    "solar": 2.0,
    "load": 3.0,
    "load_q": 3.0,
    "head_setpoint": np.inf,
    "slack": 1.5,
    "price": 2.0,
}
"""Beyond this a value is plainly in another unit. Prices have spikes, so their median counts."""
_TO_KILO = {"": 0.001, "k": 1, "m": 1000, "g": 1_000_000}
_FEWEST_READINGS = 8
"""Fewer values than this may rise throughout by chance."""
_RISING_SHARE = 0.25
"""A register rises in more than this share of its steps."""
_RESET_SHARE = 0.5
"""A register that falls below this share of its last reading was reset."""


def mean_power(energy: np.ndarray, time_ms: np.ndarray, kind: str) -> np.ndarray:
    """Over the interval that begins at each time, from its energy or from a register's readings."""
    if kind == "interval":
        return energy * HOUR_MS / interval_ms(time_ms)
    power = np.diff(energy) * HOUR_MS / np.diff(time_ms)
    is_reset = (energy[1:] < _RESET_SHARE * energy[:-1]) & (energy[1:] >= 0)
    return np.append(np.where(is_reset, np.nan, power), np.nan)


def rescale(
    values: np.ndarray, units: list[str], quantity: str, options: Any, place: Callable[[int], str]
) -> np.ndarray:
    """Apply `normalize = "peak"` and `scale`. Stating `scale` vouches for the unit."""
    size = np.nan_to_num(abs(values))
    peak, power_unit = int(np.argmax(size)), "kvar" if quantity == "load_q" else "kW"
    in_kw = quantity == "head_setpoint" or options.normalize == "nominal"
    needed = power_unit if in_kw else _EXPECTED[quantity]
    is_energy = quantity != "price" and any(re.search("(w|va|var)h", unit) for unit in units)
    if is_energy and not options.energy and _only_rises(values):
        warnings.warn(
            f"{place(0)}: the energy only rises, but is taken for that of each interval. Set "
            'energy = "cumulative" for the readings of a register, or else "interval"',
            stacklevel=2,
        )
    if options.energy and units and not is_energy:
        raise cosim.InputError(f"{place(0)} is in {units[0]}, which is no energy. Remove energy")
    if options.normalize == "peak":
        values = values / (size[peak] or 1)
    elif is_energy and not options.energy and (options.normalize or options.scale is None):
        raise cosim.InputError(
            f"{place(peak)}: the file gives a unit of energy, but the run needs "
            f'{needed}. Set energy = "interval" if each row has that of its own '
            'interval, or "cumulative" for the readings of a register'
        )
    elif options.scale is None:
        row = np.argsort(size)[len(size) // 2] if quantity == "price" else peak
        if not in_kw and size[row] > _LARGEST[quantity]:
            problem = f"{values[row]:g} is not {_EXPECTED[quantity]}"
            raise cosim.InputError(f"{place(row)}: {problem}. {_mend(quantity, units, in_kw)}")
        fitting = (power_unit.lower(), f"{power_unit.lower()}h") if in_kw else ()
        if wrong := [unit for unit in units if unit not in fitting]:
            raise cosim.InputError(
                f"{place(peak)}: the file gives a unit ({wrong[0]}), but the run needs "
                f"{needed}. {_mend(quantity, wrong, in_kw)}"
            )
    return values if options.scale is None else values * options.scale


def _mend(quantity: str, units: list[str], in_kw: bool) -> str:
    unit = units[0] if units else ""
    if unit == "%" or re.fullmatch("per ?cent", unit):
        return "Set scale = 0.01" if not in_kw else "Set scale to the kW in one per cent"
    if quantity == "slack":
        return "Set scale to 1 / the nominal voltage, in the file's unit"
    if quantity == "price":
        scale = (0.001 if "mwh" in units else 1) * (0.01 if set(units) - {"mwh"} else 1)
        choice = f" = {scale:g}" if units else ""
        return f"Set scale{choice}: 0.001 for prices per MWh, 0.01 for cents, 1 if they are right"
    power = re.fullmatch(r"([kmg]?)(?:w|var)h?", unit)
    scale = _TO_KILO[power[1]] if power else 1
    if in_kw and power and ("var" in unit) != (quantity == "load_q"):
        return "Choose another column: kvar is for [profiles.load_q], and kW for the other profiles"
    if in_kw:
        choice = f" = {scale}" if power else ""
        return f"Set scale{choice}, the kW in one unit: 1000 for MW"
    if power:
        also = f" and scale = {scale}" if scale != 1 else ""
        return (
            f'Set normalize = "nominal"{also} if this is the '
            'power of the devices themselves; or normalize = "peak" to keep only its shape; or a '
            "scale alone, which multiplies the values"
        )
    return (
        'Set normalize = "peak"; or normalize = "nominal" for kW; or a scale that multiplies the '
        "values: 0.001 for W/m², 0.01 for per cent, 1 if they are right as they are"
    )


def _only_rises(values: np.ndarray) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    never_falls = len(steps) >= _FEWEST_READINGS and (steps >= 0).all()
    return bool(never_falls and (steps > 0).mean() > _RISING_SHARE)
