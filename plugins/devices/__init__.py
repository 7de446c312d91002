"""Built-in devices, for `[devices.LABEL]`."""

import cosim


@cosim.hookimpl
def cosim_devices() -> dict[str, type[cosim.Device]]:
    return {}
