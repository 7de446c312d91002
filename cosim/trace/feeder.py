"""The feeder in a trace: `/feeder`, and the names of nodes, inverters, loads, ties and areas."""

from dataclasses import fields

import h5py
import numpy as np
import scipy.sparse as sp

from cosim.physics.connections import Inverters, Loads, Nodes
from cosim.physics.feeder import Feeder, Terminals
from cosim.trace.layout import put, put_scale, texts

_CONNECTIONS = {"node": Nodes, "der": Inverters, "load": Loads}
_UNITS = {"kw": "kW", "kvar": "kvar", "kva": "kVA", "pu": "pu"}


def write_feeder(file: h5py.File, feeder: Feeder) -> None:
    group = file.create_group("feeder")
    put_scale(file, "area", feeder.areas)
    if feeder.ties.names:
        put_scale(file, "tie", feeder.ties.names)
    for kind, connections in {
        "node": feeder.nodes,
        "der": feeder.ders,
        "load": feeder.loads,
    }.items():
        scale = put_scale(file, kind, connections.names)
        for field in fields(connections)[1:]:
            values = getattr(connections, field.name)
            values = values.astype(np.int8) if values.dtype == bool else values
            units = _UNITS.get(field.name.rpartition("_")[2], "1")
            put(group, f"{kind}_{field.name}", values, units, scale)

    conductor = put_scale(group, "conductor", feeder.conductors)
    put(group, "conductor_bus", feeder.bus, "1", conductor)
    put(group, "conductor_area", feeder.area, "1", conductor)
    slack = put_scale(group, "slack", feeder.slack)
    put(group, "slack_real_pu", feeder.slack_pu.real, "pu", slack)
    put(group, "slack_imag_pu", feeder.slack_pu.imag, "pu", slack)

    terminals, entries = feeder.terminals, feeder.terminals.admittance.tocoo()
    terminal = put_scale(group, "terminal", np.arange(len(terminals.conductor)))
    put(group, "terminal_conductor", terminals.conductor, "1", terminal)
    put(group, "terminal_branch", terminals.branch, "1", terminal)
    put(group, "terminal_length_m", terminals.length_m, "m", terminal)
    entry = put_scale(group, "entry", np.arange(entries.nnz))
    put(group, "entry_terminal", entries.row, "1", entry)
    put(group, "entry_conductor", entries.col, "1", entry)
    put(group, "entry_real", entries.data.real, "kVA/pu^2", entry)
    put(group, "entry_imag", entries.data.imag, "kVA/pu^2", entry)

    if feeder.attachments:
        attachment = put_scale(group, "attachment", list(feeder.attachments))
        put(group, "attachment_text", list(feeder.attachments.values()), "1", attachment)


def read_feeder(file: h5py.File) -> Feeder:
    group = file["feeder"]
    nodes, ders, loads = (
        cls(
            names=texts(file[kind]),
            **{field.name: group[f"{kind}_{field.name}"][()] for field in fields(cls)[1:]},
        )
        for kind, cls in _CONNECTIONS.items()
    )
    conductors = texts(group["conductor"])
    admittance = sp.csr_array(
        (
            group["entry_real"][()] + 1j * group["entry_imag"][()],
            (group["entry_terminal"][()], group["entry_conductor"][()]),
        ),
        shape=(len(group["terminal"]), len(conductors)),
    )
    attachments = {}
    if "attachment" in group:
        attachments = dict(
            zip(texts(group["attachment"]), texts(group["attachment_text"]), strict=True)
        )
    feeder = Feeder(
        conductors=conductors,
        bus=texts(group["conductor_bus"]),
        area=texts(group["conductor_area"]),
        areas=texts(file["area"]),
        terminals=Terminals(
            conductor=group["terminal_conductor"][()],
            branch=group["terminal_branch"][()],
            admittance=admittance,
            length_m=group["terminal_length_m"][()],
        ),
        slack=group["slack"][()],
        slack_pu=group["slack_real_pu"][()] + 1j * group["slack_imag_pu"][()],
        nodes=nodes,
        loads=loads,
        ders=ders,
        attachments=attachments,
    )
    feeder.check()
    return feeder
