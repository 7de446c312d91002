"""Whatever a script sets is modelled, known to be harmless, or else named or refused here."""

from collections import Counter
from typing import Any

import cosim

from ..messages import Notes, listed
from ..reading import word_set
from .engine import element_named, elements, release_engine, take_engine, value
from .names import (
    kind_of,
)
from .network import CUSTOMER_CLASSES
from .primitives import BRANCH_CLASSES

# Branches come as the engine's own admittances, so all their properties count.
_MODELLED_CLASSES = (*BRANCH_CLASSES, *CUSTOMER_CLASSES, "regcontrol", "capcontrol")
_HARMLESS_CLASSES = ("monitor", "energymeter", "sensor")
_IDLE_CLASSES = word_set("""invcontrol expcontrol storagecontroller gendispatcher espvlcontrol
    swtcontrol relay recloser fuse upfccontrol""")

_COMMON = "phases bus1 kv conn yearly daily duty class spectrum basefreq enabled like debugtrace"
_DYNAMICS = """%r %x usermodel userdata kvdc kp pitol safevoltage safemode dynamiceq dynout amplimit
    amplimitgain xd xdp xdpp h d xrdp shaftmodel shaftdata dynadll dynadata"""
_KNOWN = {
    "load": """kw kvar pf kva model status vminpu vmaxpu cvrwatts cvrvars zipv rneut xneut xfkva
        allocationfactor kwh kwhdays cfactor growth vminnorm vminemerg %mean %stddev numcust
        %seriesrl relweight puxharm xrharm""",
    "pvsystem": "kva pmpp %pmpp tyearly tdaily tduty dutystart",
    "generator": "kw kvar pf kva mva status maxkvar minkvar",
    "storage": """kw kvar pf kva kwrated kwhrated kwhstored %stored %reserve state %discharge
        %charge %effcharge %effdischarge dispmode""",
    "fault": "phases bus2 r gmatrix %stddev normamps emergamps faultrate pctperm repair",
}
_ONLY_WITH_OWN_SUN = "irradiance temperature effcurve p-tcurve %cutout"
_KVA_BY_DEFAULT = ("kvarmax", "kvarmaxabs")


def check_classes(engine: Any, notes: Notes) -> None:
    names = [name.lower() for name in engine.ActiveCircuit.AllElementNames]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise cosim.InputError(f"more than one element is named {listed(twice)}. Rename them")
    kinds = dict.fromkeys(map(kind_of, names))
    others = [kind for kind in kinds if kind not in (*_MODELLED_CLASSES, *_HARMLESS_CLASSES)]
    refused = []
    for kind in others:
        for element in elements(engine, kind):
            if kind in _IDLE_CLASSES:
                notes.add("these controls do not act during a run", element.Name)
            else:
                refused.append(element.Name)
    if refused:
        raise cosim.InputError(f"{listed(refused)} cannot be modelled. Add enabled=no to each")


def check_properties(engine: Any, notes: Notes) -> None:
    for kind, known in _KNOWN.items():
        if next(elements(engine, kind), None) is None:
            continue
        defaults = _defaults(kind, f"{known} {_COMMON} {_DYNAMICS}".split())
        for element in elements(engine, kind):
            for key, default in defaults.items():
                if (own := value(element, key)) not in _unremarkable(element, key, default):
                    _note_setting(notes, kind, key, f"{element.Name} ({key}={own})")


def _unremarkable(element: Any, key: str, default: str) -> tuple[str, ...]:
    if key == "%cutin":  # Only a gap between the two, which is a hysteresis, is not modelled.
        return (value(element, "%cutout"),)
    return (default, value(element, "kva")) if key in _KVA_BY_DEFAULT else (default,)


def _note_setting(notes: Notes, kind: str, key: str, setting: str) -> None:
    if kind == "pvsystem" and key in _ONLY_WITH_OWN_SUN.split():
        notes.add_solar("these settings do not count", setting)
    elif kind == "pvsystem" and key in ("pf", "kvar"):
        notes.add("controllers set the reactive power, and with none it is 0, in spite of", setting)
    else:
        notes.add("these settings are not modelled in a run", setting)


def _defaults(kind: str, known: list[str]) -> dict[str, str]:
    """Of the properties that are not known, from a new element."""
    engine = take_engine()
    try:
        engine.Text.Command = "new circuit.defaults"
        engine.Text.Command = f"new {kind}.default"
        element = element_named(engine, f"{kind}.default")
        keys = [key.lower() for key in element.AllPropertyNames]
        return {key: value(element, key) for key in keys if key not in known}
    finally:
        release_engine(engine)
