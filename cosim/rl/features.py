"""What a policy can be shown of an observation, and the scale of each part."""

import math
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from cosim.clock import DAY_S, HOUR_S
from cosim.physics.linear import LinearModel
from cosim.plugin.controller import Context, Observation

ANGLE_UNIT_DEG = 5.0
"""About the most that a feeder's angles move between no load and full load."""
AGE_UNIT_PERIODS = 10
AGES = ("voltage_age_s", "der_age_s", "branch_age_s")
"""Shown only when asked for, since they are zero on a perfect network."""


class Feature(NamedTuple):
    """A policy sees (read(obs) − centre) / unit, which has one entry for each label."""

    labels: Sequence[object]
    read: Callable[[Observation], Any]
    unit: Any = 1.0
    centre: Any = 0.0


def features(context: Context, obs: Observation) -> dict[str, Feature]:
    """All that this controller senses, in order. `obs` tells which measurements exist."""
    found = _of_nodes(context, obs) | _of_ders(context) | _of_flows(context, obs)
    found = {name: own for name, own in found.items() if getattr(obs, name) is not None}
    found |= _of_signals(context, obs)
    return {name: own for name, own in found.items() if len(own.labels)}


def _field(
    name: str, labels: Sequence[object], unit: Any, centre: Any = 0.0, part: slice | None = None
) -> dict[str, Feature]:
    if part is None:
        return {name: Feature(labels, attrgetter(name), unit, centre)}
    return {name: Feature(labels[part], lambda obs: getattr(obs, name)[..., part], unit[part])}


def _of_nodes(context: Context, obs: Observation) -> dict[str, Feature]:
    nodes, low, high = context.nodes, context.v_min_pu, context.v_max_pu
    found = _field("voltage_pu", nodes, (high - low) / 2, (high + low) / 2)
    found |= _field("voltage_age_s", nodes, AGE_UNIT_PERIODS * context.period_s)
    if obs.angle_deg is not None:
        no_load_deg = _no_load_angles_deg(context)
        found["angle_deg"] = Feature(
            nodes, lambda obs: (obs.angle_deg - no_load_deg + 180) % 360 - 180, ANGLE_UNIT_DEG
        )
    return found


def _no_load_angles_deg(context: Context) -> np.ndarray:
    feeder = context.feeder
    across = feeder.nodes.incidence(len(feeder.conductors)) @ LinearModel(feeder).point
    by_name = dict(zip(feeder.nodes.names, np.angle(across, deg=True), strict=True))
    return np.array([by_name[node] for node in context.nodes])


def _of_ders(context: Context) -> dict[str, Feature]:
    """Over its rating, an energy is in hours."""
    ders, rating, pv_count = context.ders, context.rating_kva, int(np.sum(~context.is_device))
    pv, devices = slice(pv_count), slice(pv_count, None)
    found = _field("p_available_kw", ders, rating, part=pv)
    found |= _field("der_p_kw", ders, rating) | _field("der_q_kvar", ders, rating)
    for name in ("p_min_kw", "p_max_kw", "p_preferred_kw", "energy_kwh", "due_kwh"):
        found |= _field(name, ders, rating, part=devices)
    found |= _field("due_in_s", ders, np.full(len(ders), HOUR_S, float), part=devices)
    return found | _field("der_age_s", ders, AGE_UNIT_PERIODS * context.period_s)


def _of_flows(context: Context, obs: Observation) -> dict[str, Feature]:
    size_kva, ties, branches = _size_kva(context), range(len(obs.tie_p_kw)), context.branches
    return (
        _field("head_p_kw", [""], size_kva)
        | _field("tie_p_kw", ties, size_kva)
        | _field("tie_q_kvar", ties, size_kva)
        | _field("loading_pu", branches, context.limits.loading_pu)
        | _field("branch_p_kw", branches, context.branch_rating_kva)
        | _field("branch_q_kvar", branches, context.branch_rating_kva)
        | _field("branch_age_s", branches, AGE_UNIT_PERIODS * context.period_s)
        | _field("load_p_kw", context.loads, _load_kva(context))
        | _field("load_q_kvar", context.loads, _load_kva(context))
    )


def _of_signals(context: Context, obs: Observation) -> dict[str, Feature]:
    found = {"time_s": Feature(["sin", "cos"], _time_of_day)}
    if obs.head_p_kw is not None:
        units = np.array([1.0, _size_kva(context)])
        found["head_setpoint_kw"] = Feature(["is set", "value"], _head_setpoint, units)
    if obs.price is not None:
        found |= _field("price", [""], 1.0)
    if obs.forecast is None:
        return found
    # Totals, because a forecast for each place would swamp all else.
    leads = range(1, len(obs.forecast.time_s) + 1)
    if pv_kva := context.rating_kva[~context.is_device].sum():
        found["forecast.p_available_kw"] = Feature(leads, _total("p_available_kw"), pv_kva)
    if context.loads:
        found["forecast.load_p_kw"] = Feature(leads, _total("load_p_kw"), _load_kva(context).sum())
    if obs.forecast.price is not None:
        found |= _field("forecast.price", leads, 1.0)
    return found


def _total(name: str) -> Callable[[Observation], np.ndarray]:
    return lambda obs: getattr(obs.forecast, name).sum(axis=-1)


def _time_of_day(obs: Observation) -> tuple[float, float]:
    angle = math.tau * obs.time_s / DAY_S
    return math.sin(angle), math.cos(angle)


def _head_setpoint(obs: Observation) -> Any:
    kw: Any = obs.head_setpoint_kw
    if isinstance(kw, np.ndarray):  # Of a batch, with NaN where a case has none.
        return np.stack([~np.isnan(kw), np.nan_to_num(kw)], axis=-1)
    return (0.0, 0.0) if kw is None else (1.0, kw)


def _load_kva(context: Context) -> np.ndarray:
    """Each load's nominal apparent power; for a load that has none, the largest rating."""
    loads = context.feeder.loads
    by_name = dict(zip(loads.names, np.hypot(loads.p_kw, loads.q_kvar), strict=True))
    return np.array([by_name[load] or context.model.largest_kva for load in context.loads])


def _size_kva(context: Context) -> float:
    """About the most power that this controller's part of the feeder gives or takes."""
    return max(context.rating_kva.sum(), _load_kva(context).sum(), context.model.largest_kva)
