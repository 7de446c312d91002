"""The built-in feeder readers."""

import cosim

from .ieee37 import Ieee37Reader
from .opendss import OpenDssReader


@cosim.hookimpl
def cosim_feeder_readers() -> dict[str, type[cosim.FeederReader]]:
    return {"ieee37": Ieee37Reader, "opendss": OpenDssReader}
