"""Every table, column and option of a network is modelled, harmless, refused or named.

pandapower itself reads the tables of branches and shunts, so all their columns count.
"""

from typing import Any

import numpy as np

import cosim

from ...messages import Notes, listed
from ...reading import word_set

MODELLED_OPTIONS = word_set("""calculate_voltage_angles consider_line_temperature switch_rx_ratio
    neglect_open_switch_branches trafo_model trafo3w_losses voltage_depend_loads""")
SOLVER_OPTIONS = word_set("""algorithm check_connectivity copy_constraints_to_ppc delta delta_q init
    init_results init_va_degree init_vm_pu lightsim2grid max_iteration mode numba only_v_results
    permc_spec recycle tolerance_mva use_umfpack v_debug""")
"""They change how the solution is found, and not what it is."""
_OTHER_DEFAULTS = {"ac": True, "trafo_loading": "current", "tdpf_update_r_theta": True}

_REFUSED = word_set("gen xward dcline svc tcsc ssc vsc vsc_stacked vsc_bipolar line_dc")
_HELD = word_set("motor ward asymmetric_load asymmetric_sgen")
_MODELLED = word_set("bus line trafo trafo3w impedance shunt ext_grid load sgen storage")

_HARMLESS_COLUMNS = word_set("""name type geo zone description origin_id origin_class terminal
    subnet voltLvl phys_type
    controllable min_p_mw max_p_mw min_q_mvar max_q_mvar min_vm_pu max_vm_pu p_disp_mw slack_weight
    id_q_capability_characteristic reactive_capability_curve curve_style
    current_source generator_type k kappa lrc_pu max_ik_ka rx""")
"""Descriptions; limits that `runpp` meets only under an option; and data for short circuits."""
_POWER = word_set("bus in_service p_mw q_mvar sn_mva scaling profile")
_USED_COLUMNS = {
    "load": _POWER | {f"const_{part}_{power}_percent" for part in "zi" for power in "pq"},
    "sgen": _POWER,
    "storage": _POWER
    | word_set("soc_percent min_e_mwh max_e_mwh efficiency_percent self-discharge_percent_per_day"),
}


def in_service(net: Any, table: str) -> Any:
    """The index of a table's rows that take part."""
    if "in_service" not in getattr(net.get(table), "columns", ()):
        return []
    return net[table].index[net[table].in_service]


def check_settings(net: Any, notes: Notes) -> None:
    _refuse_what_has_no_model(net)
    _refuse_ideal_branches(net)
    for table in sorted(net.keys() - _MODELLED - _REFUSED):
        for index in [] if table.startswith("_") else in_service(net, table):
            reason = "these are held at their power, balanced" if table in _HELD else None
            notes.add(reason or "these do not act", f"{table} {index}")
    for table, used in _USED_COLUMNS.items():
        rows = net[table].loc[in_service(net, table)]
        for column in rows.columns.difference(list(used | _HARMLESS_COLUMNS), sort=False):
            if rows[column].dropna().astype(bool).any():
                notes.add("these columns are not used", f"{table}.{column}")
    for option, value in net.user_pf_options.items():
        is_default = value == _OTHER_DEFAULTS[option] if option in _OTHER_DEFAULTS else not value
        if option not in MODELLED_OPTIONS | SOLVER_OPTIONS and not is_default:
            notes.add("these user_pf_options are not followed", option)


def _refuse_what_has_no_model(net: Any) -> None:
    slack_gens = [index for index in in_service(net, "gen") if net.gen.slack[index]]
    refused = [
        f"{table} {index}"
        for table in sorted(_REFUSED)
        for index in in_service(net, table)
        if table != "gen" or index not in slack_gens
    ]
    if refused:
        raise cosim.InputError(
            f"voltage-controlled and DC elements are not modelled: {listed(refused)}. "
            "Replace them by static generators, or take them out of service"
        )
    if not len(in_service(net, "ext_grid")) and not slack_gens:
        raise cosim.InputError("there is no slack bus. Add an ext_grid at the head")


def _refuse_ideal_branches(net: Any) -> None:
    """pandapower would divide by their impedance, and name none of them."""
    line, trafo, impedance = net.line, net.trafo, net.impedance
    sizes = {
        "line": np.hypot(line.r_ohm_per_km, line.x_ohm_per_km) * line.length_km,
        "trafo": trafo.vk_percent,
        "impedance": np.hypot(impedance.rft_pu, impedance.xft_pu),
    }
    for table, size in sizes.items():
        bad = [f"{table} {index}" for index in in_service(net, table) if not abs(size[index]) > 0]
        if bad:
            raise cosim.InputError(
                f"the impedance of {listed(bad)} is zero or missing. Give one, or join the buses "
                "with a closed switch"
            )
