"""Scaling a `csv` profile's values, and refusing those that are plainly in another unit."""

import re
from collections.abc import Callable

import numpy as np

import cosim

_MISSING_CODES = (-999, -999.9, -7999, -9900, -9999, -9999.9, -99999)
_EXPECTED = {
    "solar": "a share of the rating, from 0 to 1",
    "load": "a multiple of nominal load",
    "head_setpoint": "a power in kW",
    "slack": "a voltage in pu",
    "price": "the price of a kWh",
}
_LARGEST = {"solar": 2.0, "load": 3.0, "head_setpoint": np.inf, "slack": 1.5, "price": 2.0}
_PRICE_UNIT = re.compile(r"mwh|¢|(?<![a-z])(cents?|ct|c|p|pence|[öø]re|rp)(?= ?(/|per|_)|\W*$)")
_UNIT = re.compile(r"(?<![a-z\d])([km]?(wh?|va)(/m\^?[2²]|m2)?|watts?|percent)(?![a-z\d])|%")


def rescale(
    values: np.ndarray,
    header: str,
    quantity: str,
    normalize: str | None,
    scale: float | None,
    place: Callable[[int], str],
) -> np.ndarray:
    """One column as the `quantity` that the run expects. Stating `scale` vouches for its unit."""
    size = np.nan_to_num(abs(values))
    peak = int(np.argmax(size))
    if values[peak] in _MISSING_CODES and quantity != "head_setpoint":
        raise cosim.InputError(
            f"{place(peak)}: {values[peak]:g} looks like a code for a missing value. "
            "Write NaN in its place, and set max_gap to bridge it"
        )
    if normalize:
        values = values / (size[peak] or 1)
    elif scale is None:
        unit = _UNIT.search(header.lower())
        if quantity == "head_setpoint":
            mend = "Set scale to the kW in one unit: 1000 for MW"
        elif quantity == "slack":
            unit = re.search(r"(?<![a-z])k?v\s*[\])]|_k?v\b|kv|%", header.lower())
            mend = "Set scale to 1 / the nominal voltage in the file's unit"
        elif quantity == "price":
            unit, peak = _PRICE_UNIT.search(header.lower()), np.argsort(size)[len(size) // 2]
            mend = "Set scale: 0.001 for prices per MWh, 0.01 for cents, 1 if they are right"
        else:
            mend = (
                'Set normalize = "peak", or a scale that multiplies the values: 0.001 for W/m², '
                "1 / rated kW for kW, 0.01 for per cent, 1 if they are right as they are"
            )
        if size[peak] > _LARGEST[quantity]:
            raise cosim.InputError(
                f"{place(peak)}: {values[peak]:g} is not {_EXPECTED[quantity]}. {mend}"
            )
        if unit and (quantity, unit[0]) != ("head_setpoint", "kw"):
            raise cosim.InputError(
                f"{place(peak)}: the header gives a unit, but the run needs "
                f"{_EXPECTED[quantity]}. {mend}"
            )
    return values if scale is None else values * scale
