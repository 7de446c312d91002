"""The names that scenarios, the kernel and traces share, and rows of a named series."""

from typing import NamedTuple

import numpy as np

DIMENSIONS = (
    *("time_s", "recorded_time_s", "optimum_time_s"),
    *("node", "der", "load", "tie", "area", "sensed_node", "rated_phase", "sensed_rated_phase"),
)
"""xarray refuses a file in which a group or a dataset below the root has one of these names."""
INPUTS = {
    "p_available_kw": ("kW", "der"),
    "load_p_kw": ("kW", "load"),
    "load_q_kvar": ("kvar", "load"),
    "head_setpoint_kw": ("kW", None),
    "slack_pu": ("pu", None),
    "price": ("1/kWh", None),
}
"""The units and the second dimension of each. The last two exist only with their profiles."""
HEADINGS = {
    "violation_pu_s": "Violation pu·s",
    "v_max_pu": "Highest pu",
    "v_min_pu": "Lowest pu",
    "time_beyond_s": "Beyond s",
    "time_outside_s": "Outside s",
    "curtailed_kwh": "Curtailed kWh",
    "reactive_kvarh": "Reactive kvarh",
    "losses_kwh": "Losses kWh",
    "mean_cost": "Mean cost",
    "loading_max_pu": "Highest loading pu",
    "overload_pu_s": "Overload pu·s",
    "unserved_kwh": "Unserved kWh",
    "energy_cost": "Energy cost",
    "head_rms_error_kw": "Head RMS error kW",
    "optimum_distance_kva": "Distance to optimum kVA",
    "optimum_cost_gap": "Cost gap (absolute)",
    "optimum_undercut_share": "Cheaper by violating (share)",
    "optimum_infeasible": "Infeasible instants",
    "messages_sent": "Messages sent",
    "messages_lost": "Messages lost",
    "tap_changes": "Tap changes",
}
"""The heading of every built-in metric, in the order of the tables."""
OVER_TIME = ("mean", "integral", "max", "min")
"""The ways in which the series of a metric plug-in becomes one number."""
RUN_KEYS = ("file", "controller", "plugin", "status", "simulated_s", "error")
"""What else a row of metrics may hold."""
STUDY_KEYS = ("seed", "seeds", "failed", "trial", "options", "recommended", "on_front", "task")
"""What a study's tables add to such rows."""


class Series(NamedTuple):
    """Consecutive rows of one dataset."""

    values: np.ndarray
    units: str
    axis: str | None = None
    """The dimension of the second axis, if there is one."""
    whole: bool = False
    """Whether every row is kept in spite of `record.every`."""
