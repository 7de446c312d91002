"""Private instances of the OpenDSS engine."""

from typing import Any

import cosim

# DSS-Python never frees an engine context, so emptied ones are used again.
_idle: list[Any] = []


def take_engine() -> Any:
    """An empty engine that nothing else uses. Hand it to `release_engine` afterwards."""
    try:
        import dss
    except ImportError:
        raise cosim.InputError(
            'this needs the opendss extra. Run: pip install "gridcosim[opendss]"'
        ) from None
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
