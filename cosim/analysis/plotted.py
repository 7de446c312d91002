"""Series that both a fixed figure and a chart of the report derive from a trace."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cosim.analysis.view import View
from cosim.trace.reader import Selection

MOST_PANELS = 12
"""Of metrics, or of tables of devices, the first so many are drawn."""
RunSeries = Callable[[str], Iterator[Selection]]
"""From a run's label to its blocks of one series."""
LINEAR_DIGITS = 5
"""A linear scale shows no more significant digits than these, as the rest may be rounding."""
LEAST_SHARE_OF_RATING = 0.01
"""The scale of devices' power spans at least this, and that of their energy an hour of it."""


class Quantity(NamedTuple):
    """What one panel or chart shows."""

    blocks_of: RunSeries
    least_span: float = 0.0
    """Of its scale, so that the rounding errors of a series that rests at zero stay flat."""


def device_totals(view: View) -> dict[str, Quantity]:
    """By title: for each `[devices]` table, its power and its energy in all."""

    def total(name: str, own: np.ndarray, run: str) -> Iterator[Selection]:
        return (replace(b, values=b.values[:, own].sum(axis=1)) for b in view.blocks(name, run))

    sums = {"der_p_kw": "power injected (kW)", "der_energy_kwh": "energy held (kWh)"}
    found = {}
    for fleet in list(dict.fromkeys(view.feeder.fleet))[:MOST_PANELS]:
        own = view.feeder.pv_count + np.flatnonzero([label == fleet for label in view.feeder.fleet])
        least_span = LEAST_SHARE_OF_RATING * float(view.feeder.ders.rating_kva[own].sum())
        for name, words in sums.items():
            found[f"{fleet}: {words}"] = Quantity(partial(total, name, own), least_span)
    return found


def metric_series(view: View) -> dict[str, Quantity]:
    """By title: the series of each `[metrics]` table."""
    paths = {label: f"metrics/{label}" for label in view.trace.scenario["metrics"]}
    found = {}
    for label in [label for label in paths if view.having(paths[label])][:MOST_PANELS]:
        units = _units(view, paths[label])
        found[label + f" ({units})" * (units != "1")] = Quantity(partial(view.blocks, paths[label]))
    return found


def diagnostic_title(view: View, name: str) -> str:
    units = _units(view, f"diagnostics/{name}").replace("^2", "²")
    return f"{name.replace('_', ' ').capitalize()} ({units})"


def largest_column(view: View, name: str, run: str) -> Iterator[Selection]:
    return (replace(b, values=np.fmax.reduce(b.values, 1)) for b in view.blocks(name, run))


def loading_limit(view: View) -> tuple[str, float]:
    """What it is called, and its value in pu."""
    limit_pu = view.limits.loading_pu
    return (f"limit {limit_pu:g} pu", limit_pu) if limit_pu else ("the rating", 1.0)


def _units(view: View, name: str) -> str:
    return next(view.trace.blocks(name, view.having(name)[0])).units
