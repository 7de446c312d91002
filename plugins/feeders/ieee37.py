"""The IEEE 37-node test feeder as a single-phase equivalent, with 18 PV inverters.

The data are those of the IEEE PES Distribution System Analysis Subcommittee. A line's impedance is
1/(Z⁻¹)cc of its three-phase matrix Z, and the loads are phase c's. The regulator and the
transformers are left out.
"""

from dataclasses import replace
from pathlib import Path

import cosim

from .plain import TablesReader


class Ieee37Reader(cosim.FeederReader):
    """The IEEE 37-node feeder at 4.8 kV: phase c's loads, 18 inverters, four areas at bus 702."""

    def read(self) -> cosim.Feeder:
        self.files_read = []
        folder = Path(__file__).resolve().parent
        options = TablesReader.Options(
            buses=folder / "ieee37_buses.csv", base_kv=4.8, slack_bus="799"
        )
        context = replace(
            self.context, source=folder / "ieee37_lines.csv", slack_pu=self.context.slack_pu or 1.02
        )
        return replace(TablesReader(options, context).read(), boundaries=("702",))
