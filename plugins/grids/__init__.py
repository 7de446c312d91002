"""Built-in grids."""

import cosim

from ..opendss.grid import OpenDssGrid
from .ac import AcGrid
from .linear import LinearGrid


@cosim.hookimpl
def cosim_grids() -> dict[str, type[cosim.Grid]]:
    return {"ac": AcGrid, "linear": LinearGrid, "opendss": OpenDssGrid}
