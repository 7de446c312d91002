"""The built-in profiles: sun, load and the head-power set-point over time."""

import cosim

from .clouds import Clouds
from .constant import Constant
from .csv_file import Csv
from .from_feeder import FromFeeder
from .residential import Residential
from .schedule import Schedule
from .weather import Weather


@cosim.hookimpl
def cosim_profiles() -> dict[str, type[cosim.Profile]]:
    return {
        "constant": Constant,
        "schedule": Schedule,
        "csv": Csv,
        "feeder": FromFeeder,
        "clouds": Clouds,
        "residential": Residential,
        "weather": Weather,
    }
