"""The built-in feeder readers."""

import cosim

from ..opendss.reader import OpenDssReader
from .bundled import Ieee37Reader, StreetReader
from .matpower import MatpowerReader
from .pandapower.reader import PandapowerReader
from .plain import TablesReader


@cosim.hookimpl
def cosim_feeder_readers() -> dict[str, type[cosim.FeederReader]]:
    return {
        "ieee37": Ieee37Reader,
        "matpower": MatpowerReader,
        "opendss": OpenDssReader,
        "pandapower": PandapowerReader,
        "street": StreetReader,
        "tables": TablesReader,
    }
