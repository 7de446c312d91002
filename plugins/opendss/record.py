"""The circuit's elements as plain data, from which the `opendss` grid builds it again.

A trace carries the record, and a trace may come from anyone. So the record holds no commands, only
values of the properties that are listed here, and `Record` refuses anything else.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import cosim

from .names import kind_of

ATTACHMENT = "opendss"

CONTROLLED = {"regcontrol": ("transformer", "autotrans"), "capcontrol": ("capacitor",)}
"""The classes on which each control acts. The first is also the property that names the element."""
WINDING = {"autotrans": "bus conn kv kva tap %r maxtap mintap numtaps"}
WINDING["transformer"] = WINDING["autotrans"] + " rneut xneut"
_WOUND = "phases windings %noloadloss %imag ppm_antifloat leadlag basefreq xscarray"
PROPERTIES = {
    "vsource": """phases bus1 basekv pu angle frequency sequence basemva z1 z0 z2 basefreq model
        puzideal""",
    "line": "phases bus1 bus2 basefreq rmatrix xmatrix cmatrix length rg xg rho",
    "transformer": _WOUND,
    "autotrans": _WOUND,
    "capacitor": "phases bus1 bus2 conn numsteps kv kvar cuf r xl states basefreq",
    "regcontrol": """transformer winding tapwinding vreg band ptratio remoteptratio ctprim r x bus
        delay tapdelay maxtapchange inversetime vlimit ptphase ldc_z reversible revvreg revband
        revr revx rev_z revthreshold revdelay revneutral cogen""",
    "capcontrol": """element terminal capacitor controlsignal type ptratio ctratio onsetting
        offsetting delay delayoff deadtime voltoverride vmax vmin ctphase ptphase vbus
        pctminkvar""",
}
_ALLOWED = {kind: set(names.split()) for kind, names in PROPERTIES.items()}
for _kind, _names in WINDING.items():
    _ALLOWED[_kind] |= {"wdg", "taps", *_names.split()}
# Without "=" no value can name a file, and without a quote none can end early.
_PLAIN = re.compile(r"""[^"=\x00-\x1f]+""")


class Element(NamedTuple):
    name: str
    branch: int | None
    """Its index among the feeder's branches, if it is one."""
    properties: list[tuple[str, str]]
    opened: list[tuple[int, int]]

    @property
    def kind(self) -> str:
        return kind_of(self.name)

    @property
    def acts_on(self) -> list[str]:
        """For a control, its transformer's or capacitor's name, in each class that may have it."""
        kinds = CONTROLLED.get(self.kind)
        name = kinds and dict(self.properties).get(kinds[0])
        return [f"{kind}.{name}" for kind in kinds] if kinds and name else []

    def commands(self) -> Iterator[str]:
        if self.kind not in _ALLOWED:
            raise ValueError(f"{self.name!r} is not an allowed element")
        if unknown := [key for key, _ in self.properties if key not in _ALLOWED[self.kind]]:
            raise ValueError(f"{unknown[0]!r} is not an allowed property of {self.name}")
        # With two windings, kva= sets both.
        kvas = " ".join(text for key, text in self.properties if key == "kva")
        yield definition(self.name, [*self.properties, ("kvas", kvas)] if kvas else self.properties)
        for terminal, conductor in self.opened:
            yield f'open "{self.name}" term={int(terminal)} cond={int(conductor)}'


class Record:
    """A record, read back and checked. Release 0.1 wrote only its first three entries."""

    def __init__(self, text: str) -> None:
        try:
            self._entries = entries = json.loads(text)
            self.frequency = float(entries["frequency"])
            self.base_kv = [float(kv) for kv in entries["base_kv"]]
            self.elements = [Element(*row) for row in entries["elements"]]
            self.commands = {element.name: [*element.commands()] for element in self.elements}
            self.branch_names = {
                int(element.branch): element.name
                for element in self.elements
                if element.branch is not None
            }
            self.codes_names = bool(entries.get("codes_names"))
            self.signals = [_signal(*row) for row in entries.get("signals", ())]
            """The commands for the shapes that capacitors follow."""
            self.as_scripted = {name: _floats(own) for name, own in entries.get("as_scripted", ())}
            """The taps and capacitor states that the script left."""
        except (ValueError, TypeError, KeyError, IndexError, AttributeError) as error:
            raise cosim.InputError(
                f"the stored OpenDSS circuit is damaged ({error}). Run again from the .dss files"
            ) from None
        self.controls = [element for element in self.elements if element.acts_on]
        acted_on = {name for control in self.controls for name in control.acts_on}
        self.moving = {
            branch: name for branch, name in self.branch_names.items() if name in acted_on
        }
        """The branches that controls act on."""

    def with_positions(self, positions: dict[str, list[float]]) -> str:
        """The text of the record, with these taps and capacitor states."""
        rows = []
        for element in self.elements:
            properties, opened = element.properties, element.opened
            if element.name in positions:
                key = position_key(element.name)
                properties = [(name, text) for name, text in properties if name != key]
                properties.append((key, array_text(positions[element.name])))
                opened = [] if element.kind == "capacitor" else opened  # Its states say it all.
            rows.append(element._replace(properties=properties, opened=opened))
        return json.dumps(self._entries | {"elements": rows}, separators=(",", ":"))


def position_key(name: str) -> str:
    """The property that a control moves."""
    return "states" if name.startswith("capacitor.") else "taps"


def definition(name: str, properties: Iterable[tuple[str, object]]) -> str:
    """The command that makes an element. No name or value can add anything to it."""
    texts = [(key, str(entry)) for key, entry in properties]
    for text in (name, *(text for _, text in texts)):
        if not _PLAIN.fullmatch(text):
            raise cosim.InputError(f"{text!r} is not an allowed name or value")
    # Every circuit is born with this source.
    start = f'edit "{name}" enabled=yes' if name == "vsource.source" else f'new "{name}"'
    return " ".join([start, *(f'{key}="{text}"' for key, text in texts)])


def _floats(values: Iterable[Any]) -> list[float]:
    return [float(entry) for entry in values]


def array_text(values: Iterable[Any]) -> str:
    return " ".join(f"{entry:.15g}" for entry in _floats(values))


def _signal(name: str, interval_h: float, hours: list[float], values: list[float]) -> str:
    fields = {"npts": len(values), "interval": float(interval_h), "mult": array_text(values)}
    if hours:
        fields["hour"] = array_text(hours)
    return definition(f"loadshape.{name}", fields.items())
