"""Built-in grids."""

import cosim

from .ac import AcGrid
from .linear import LinearGrid
from .opendss import OpenDssGrid


@cosim.hookimpl
def cosim_grids() -> dict[str, type[cosim.Grid]]:
    return {"ac": AcGrid, "linear": LinearGrid, "opendss": OpenDssGrid}
