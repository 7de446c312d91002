"""Built-in devices, for `[devices.LABEL]`."""

import cosim

from .battery import Battery
from .ev import Charger
from .flexible_load import HeatPump


@cosim.hookimpl
def cosim_devices() -> dict[str, type[cosim.Device]]:
    return {"battery": Battery, "ev": Charger, "flexible_load": HeatPump}
