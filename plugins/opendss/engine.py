"""Private instances of the OpenDSS engine, and access to their elements."""

import json
from collections.abc import Iterator
from typing import Any

import cosim

from ..messages import needs_extra

GROUND = -1
"""In place of a conductor's index, as in `cosim.Loads`."""
TOLERANCE_PU = 1e-8
"""Of the engine's power flow, whose own default is far too loose to compare with."""

# DSS-Python never frees an engine context, so emptied ones are used again.
_idle: list[Any] = []


def take_engine() -> Any:
    """An empty engine that nothing else uses. Hand it to `release_engine` afterwards."""
    try:
        import dss
    except ImportError:
        raise cosim.InputError(f"this {needs_extra('opendss')}") from None
    if _idle:
        return _idle.pop()
    # Making a context would move the whole process to the folder in which `dss` was imported.
    allowed, dss.DSS.AllowChangeDir = dss.DSS.AllowChangeDir, False
    try:
        return dss.DSS.NewContext()
    finally:
        dss.DSS.AllowChangeDir = allowed


def release_engine(engine: Any) -> None:
    # The earth model and the base frequency outlive a circuit.
    engine.ClearAll()
    engine.Text.Command = "new circuit.empty"
    engine.Text.Command = "set earthmodel=deri defaultbasefrequency=60"
    engine.ClearAll()
    _idle.append(engine)


def engine_message(error: Exception) -> str:
    """The text of a `dss.DSSException`, on one line."""
    return " ".join(str(error.args[-1]).split()).rstrip(".")


def elements(engine: Any, kind: str, enabled: bool = True) -> Iterator[Any]:
    """Make each enabled element of a class the active one in turn, or else each disabled one."""
    engine.SetActiveClass(kind)
    for name in engine.ActiveClass.AllNames if engine.ActiveClass.Count else ():
        if (element := element_named(engine, f"{kind}.{name}")).Enabled == enabled:
            yield element


def element_named(engine: Any, name: str) -> Any:
    """The engine has one active element, so this takes the place of the last one."""
    engine.ActiveCircuit.SetActiveElement(name)
    return engine.ActiveCircuit.ActiveCktElement


def object_named(engine: Any, kind: str, name: str) -> Any:
    """The same for what is not in the circuit, such as a line code or a curve."""
    engine.SetActiveClass(kind)
    engine.ActiveClass.Name = name
    return engine.ActiveCircuit.ActiveDSSElement


def value(element: Any, name: str) -> str:
    return element.Properties(name).Val


def number(element: Any, name: str) -> float:
    return float(value(element, name))


def numbers(element: Any, name: str) -> list[float]:
    return [float(word) for word in value(element, name).strip("[]() ").replace(",", " ").split()]


def given(engine: Any) -> set[str]:
    """The properties that the script set on the active object."""
    return {key.lower() for key in json.loads(engine.ActiveCircuit.ActiveDSSElement.ToJSON())}
