"""The feeders that come with cosim. Each is a pair of plain tables beside this file."""

from dataclasses import replace
from pathlib import Path

import cosim

from .plain import TablesReader

SLACK_PU = 1.02


class _BundledReader(cosim.FeederReader):
    """Reads NAME_lines.csv and NAME_buses.csv."""

    name: str
    base_kv: float
    slack_bus: str
    boundaries: tuple[str, ...]

    def read(self) -> cosim.Feeder:
        self.files_read = []
        folder = Path(__file__).resolve().parent
        lines, buses = (folder / f"{self.name}_{table}.csv" for table in ("lines", "buses"))
        options = TablesReader.Options(buses=buses, base_kv=self.base_kv, slack_bus=self.slack_bus)
        context = replace(self.context, source=lines, slack_pu=self.context.slack_pu or SLACK_PU)
        return replace(TablesReader(options, context).read(), boundaries=self.boundaries)


class Ieee37Reader(_BundledReader):
    """The IEEE 37-node feeder at 4.8 kV: phase c's loads, 18 inverters, four areas at bus 702.

    The data are those of the IEEE PES Distribution System Analysis Subcommittee, as a single-phase
    equivalent. A line's impedance is 1/(Z⁻¹)cc of its three-phase matrix Z. The regulator and the
    transformers are left out.
    """

    name, base_kv, slack_bus, boundaries = "ieee37", 4.8, "799", ("702",)


class StreetReader(_BundledReader):
    """A 0.4 kV street behind a 100 kVA station: eight houses with PV, two cables, an open tie."""

    name, base_kv, slack_bus, boundaries = "street", 0.4, "head", ("s",)
