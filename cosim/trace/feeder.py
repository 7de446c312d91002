"""The feeder in a trace: `/feeder`, and the names of nodes, inverters, loads, ties and areas."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp

from cosim.names import distinct
from cosim.physics.branches import Branches, Terminals, name_by_buses
from cosim.physics.connections import Connections, Inverters, Loads, Nodes, Storage
from cosim.physics.feeder import Feeder
from cosim.trace.layout import put, put_scale, texts

_UNITS = {"kw": "kW", "kvar": "kvar", "kva": "kVA", "kwh": "kWh", "pu": "pu"}
_SWITCHED = "switched_entry"


def write_feeder(file: h5py.File, feeder: Feeder) -> None:
    group = file.create_group("feeder")
    put_scale(file, "area", feeder.areas)
    if feeder.ties.names:
        put_scale(file, "tie", feeder.ties.names)
    _put_table(file, group, "node", feeder.nodes)
    _put_table(file, group, "der", feeder.ders)
    _put_table(file, group, "load", feeder.loads)
    _put_table(group, group, "branch", feeder.branches)
    if feeder.branch_aliases:
        alias = put_scale(group, "alias", list(feeder.branch_aliases))
        put(group, "alias_branch", list(feeder.branch_aliases.values()), "1", alias)
    if len(feeder.storage):
        _put_table(group, group, "storage", feeder.storage)
    if feeder.pv_unit:
        added = put_scale(group, "added_pv", list(feeder.pv_unit))
        put(group, "added_pv_unit", list(feeder.pv_unit.values()), "1", added)
    if feeder.fleet:
        device = put_scale(group, "device", feeder.ders.names[feeder.pv_count :])
        put(group, "device_fleet", feeder.fleet, "1", device)
        put(group, "device_unit", feeder.unit, "1", device)

    conductor = put_scale(group, "conductor", feeder.conductors)
    put(group, "conductor_bus", feeder.bus, "1", conductor)
    put(group, "conductor_area", feeder.area, "1", conductor)
    slack = put_scale(group, "slack", feeder.slack)
    put(group, "slack_real_pu", feeder.slack_pu.real, "pu", slack)
    put(group, "slack_imag_pu", feeder.slack_pu.imag, "pu", slack)

    terminals = feeder.terminals
    terminal = put_scale(group, "terminal", np.arange(len(terminals.conductor)))
    put(group, "terminal_conductor", terminals.conductor, "1", terminal)
    put(group, "terminal_branch", terminals.branch, "1", terminal)
    put(group, "terminal_length_m", terminals.length_m, "m", terminal)
    put(group, "terminal_rating_kva", terminals.rating_kva, "kVA", terminal)
    _put_matrix(group, "entry", terminals.admittance)
    if terminals.switched_admittance.nnz:
        _put_matrix(group, _SWITCHED, terminals.switched_admittance)

    if feeder.attachments:
        attachment = put_scale(group, "attachment", list(feeder.attachments))
        put(group, "attachment_text", list(feeder.attachments.values()), "1", attachment)


def _put_table(
    home: h5py.Group, group: h5py.Group, kind: str, table: Connections | Branches
) -> None:
    """Its names as a scale in `home`, and each of its other fields as KIND_FIELD in `group`."""
    scale = put_scale(home, kind, table.names)
    for field in fields(table)[1:]:
        values = getattr(table, field.name)
        values = values.astype(np.int8) if values.dtype == bool else values
        units = _UNITS.get(field.name.rpartition("_")[2], "1")
        put(group, f"{kind}_{field.name}", values, units, scale)


def _put_matrix(group: h5py.Group, name: str, matrix: sp.csr_array) -> None:
    entries = matrix.tocoo()
    entry = put_scale(group, name, np.arange(entries.nnz))
    put(group, f"{name}_terminal", entries.row, "1", entry)
    put(group, f"{name}_conductor", entries.col, "1", entry)
    put(group, f"{name}_real", entries.data.real, "kVA/pu^2", entry)
    put(group, f"{name}_imag", entries.data.imag, "kVA/pu^2", entry)


def read_feeder(file: h5py.File) -> Feeder:
    """What an earlier release did not store takes its default."""
    group = file["feeder"]

    def words(name: str) -> tuple[str, ...]:
        return texts(group[name]) if name in group else ()

    def table(home: h5py.Group, kind: str, cls: Any) -> Any:
        stored = [field.name for field in fields(cls) if f"{kind}_{field.name}" in group]
        columns = {name: group[f"{kind}_{name}"][()] for name in stored}
        return cls(names=texts(home[kind]) if kind in home else (), **columns)

    count, bus, slack = len(group["terminal"]), words("conductor_bus"), group["slack"][()]
    terminals = Terminals(
        conductor=group["terminal_conductor"][()],
        branch=group["terminal_branch"][()],
        admittance=_matrix(group, "entry"),
        switched_admittance=_matrix(group, _SWITCHED),
        length_m=group["terminal_length_m"][()],
        rating_kva=group.get("terminal_rating_kva", np.zeros(count))[()],
    )
    feeder = Feeder(
        conductors=words("conductor"),
        bus=bus,
        area=words("conductor_area"),
        areas=texts(file["area"]),
        terminals=terminals,
        branches=_branches(group) if "branch" in group else _unnamed_branches(terminals, bus),
        branch_aliases=dict(zip(words("alias"), words("alias_branch"), strict=True)),
        slack=slack,
        slack_pu=group["slack_real_pu"][()] + 1j * group["slack_imag_pu"][()],
        nodes=table(file, "node", Nodes),
        loads=table(file, "load", Loads),
        ders=table(file, "der", Inverters),
        fleet=words("device_fleet"),
        unit=words("device_unit"),
        pv_unit=dict(zip(words("added_pv"), words("added_pv_unit"), strict=True)),
        storage=table(group, "storage", Storage),
        attachments=dict(zip(words("attachment"), words("attachment_text"), strict=True)),
    )
    feeder.check()
    return feeder


def _matrix(group: h5py.Group, name: str) -> sp.csr_array:
    shape = (len(group["terminal"]), len(group["conductor"]))
    if name not in group:
        return sp.csr_array(shape, dtype=complex)
    values = group[f"{name}_real"][()] + 1j * group[f"{name}_imag"][()]
    where = group[f"{name}_terminal"][()], group[f"{name}_conductor"][()]
    return sp.csr_array((values, where), shape=shape)


def _branches(group: h5py.Group) -> Branches:
    flags = {f.name: group[f"branch_{f.name}"][()].astype(bool) for f in fields(Branches)[1:]}
    return Branches(texts(group["branch"]), **flags)


def _unnamed_branches(terminals: Terminals, bus: Sequence[str]) -> Branches:
    """Release 0.1 stored only closed branches, and called an OpenDSS source's bus vsource.NAME."""
    ends = np.split(terminals.conductor, np.flatnonzero(np.diff(terminals.branch)) + 1)
    no = np.zeros(len(ends), bool)
    return Branches(
        names=tuple(distinct(name_by_buses(bus, own.tolist()) for own in ends)),
        open=no,
        rating_is_default=no,
        is_source=np.array([bus[own[-1]].startswith("vsource.") for own in ends]),
    )
