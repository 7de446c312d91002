"""The circuit's elements as plain data, from which the `opendss` grid builds it again.

A trace carries the record, and a trace may come from anyone. So the record holds no commands, only
values of the properties that are listed here, and `Record` refuses anything else.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import cosim

from .network import Network, elements, value

ATTACHMENT = "opendss"

_WINDING = "bus conn kv kva tap %r rneut xneut maxtap mintap numtaps"
_PROPERTIES = {
    "vsource": "phases bus1 basekv pu angle frequency sequence z1 z0 z2 basefreq",
    "line": "phases bus1 bus2 basefreq rmatrix xmatrix cmatrix length rg xg rho",
    "transformer": "phases windings xscarray %noloadloss %imag ppm_antifloat leadlag basefreq",
    "capacitor": "phases bus1 bus2 conn numsteps kv kvar cuf r xl states basefreq",
    "regcontrol": """transformer winding tapwinding vreg band ptratio remoteptratio ctprim r x bus
        delay tapdelay maxtapchange inversetime vlimit ptphase ldc_z reversible revvreg revband
        revr revx rev_z revthreshold revdelay revneutral cogen""",
    "capcontrol": """element terminal capacitor type ptratio ctratio onsetting offsetting delay
        delayoff deadtime voltoverride vmax vmin ctphase ptphase vbus pctminkvar""",
}
_ALLOWED = {kind: set(names.split()) for kind, names in _PROPERTIES.items()}
_ALLOWED["transformer"] |= {"wdg", *_WINDING.split()}
# Without "=" no value can name a file, and without a quote none can end early.
_PLAIN = re.compile(r"""[^"=\x00-\x1f]+""")


def _properties(kind: str, element: Any, engine: Any) -> list[tuple[str, str]] | None:
    """What defines the element, or None if the engine cannot tell."""
    names = _PROPERTIES[kind].split()
    if kind == "capacitor":
        given = json.loads(engine.ActiveCircuit.ActiveDSSElement.ToJSON())
        if "CMatrix" in given:
            return None
        names.remove("kvar" if "Cuf" in given else "cuf")
    found = [(name, value(element, name)) for name in names]
    if kind == "transformer":
        for winding in range(1, int(value(element, "windings")) + 1):
            element.Properties("wdg").Val = str(winding)
            found += [(name, value(element, name)) for name in ["wdg", *_WINDING.split()]]
        found.append(found.pop(names.index("xscarray")))
    return [(name, text.strip("[]() ")) for name, text in found if text]


def write_record(engine: Any, network: Network, controls_on: bool) -> str:
    """Branches that the record leaves out are rebuilt from their admittance."""
    branch = {name: number for number, name in enumerate(network.branch_names)}
    rows = []
    for kind in _PROPERTIES:
        for element in elements(engine, kind) if controls_on or "control" not in kind else ():
            name, terminals = element.Name.lower(), range(1, element.NumTerminals + 1)
            opened = [
                (terminal, conductor)
                for terminal in terminals
                if element.IsOpen(terminal, 0)
                for conductor in range(1, element.NumConductors + 1)
                if element.IsOpen(terminal, conductor)
            ]
            if properties := _properties(kind, element, engine):
                rows.append([name, branch.get(name), properties, opened])
    record = {
        "frequency": engine.ActiveCircuit.Solution.Frequency,
        "base_kv": network.base_kv.tolist(),
        "elements": rows,
    }
    return json.dumps(record, separators=(",", ":"))


class Record:
    """A record, read back and checked."""

    def __init__(self, text: str) -> None:
        try:
            record = json.loads(text)
            self.frequency = float(record["frequency"])
            self.base_kv = [float(kv) for kv in record["base_kv"]]
            self.branch_names = {
                int(row[1]): row[0] for row in record["elements"] if row[1] is not None
            }
            self.commands = [line for row in record["elements"] for line in _commands(*row)]
        except (ValueError, TypeError, KeyError, IndexError, AttributeError) as error:
            raise cosim.InputError(
                f"the stored OpenDSS circuit is damaged ({error}). Run again from the .dss files"
            ) from None


def definition(name: str, properties: Iterable[tuple[str, object]]) -> str:
    """The command that makes an element. No name or value can add anything to it."""
    texts = [(key, str(entry)) for key, entry in properties]
    for text in (name, *(text for _, text in texts)):
        if not _PLAIN.fullmatch(text):
            raise cosim.InputError(f"{text!r} is not an allowed name or value")
    # Every circuit is born with this source.
    verb = "edit" if name == "vsource.source" else "new"
    return f'{verb} "{name}" enabled=yes ' + " ".join(f'{key}="{text}"' for key, text in texts)


def _commands(name: str, _branch: int, properties: list, opened: list) -> Iterator[str]:
    kind = name.partition(".")[0]
    if kind not in _ALLOWED:
        raise ValueError(f"{name!r} is not an allowed element")
    if unknown := [key for key, _ in properties if key not in _ALLOWED[kind]]:
        raise ValueError(f"{unknown[0]!r} is not an allowed property of {name}")
    yield definition(name, properties)
    for terminal, conductor in opened:
        yield f'open "{name}" term={int(terminal)} cond={int(conductor)}'
