"""The IEEE 37-node test feeder as a single-phase equivalent, with 18 PV inverters."""

import csv
from pathlib import Path

import numpy as np

import cosim


def _rows(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader(cosim.read_text(Path(__file__).with_name(name)).splitlines()))


class Ieee37Reader(cosim.FeederReader):
    """The IEEE 37-node feeder at 4.8 kV: phase c's loads, 18 inverters, four areas at bus 702."""

    def read(self) -> cosim.Feeder:
        buses = _rows("ieee37_buses.csv")
        names = [row["bus"] for row in buses]
        branches = []
        for row in _rows("ieee37_lines.csv"):
            y = 1 / complex(float(row["r_ohm"]), float(row["x_ohm"]))
            own = y + 0.5e-6j * float(row["b_total_us"])
            ends = [names.index(row["from_bus"]), names.index(row["to_bus"])]
            matrix = np.array([[own, -y], [-y, own]]) * 4.8**2 * 1000
            branches.append(cosim.Branch(ends, matrix, float(row["length_m"])))
        p, q, pv = (
            np.array([float(row[key]) for row in buses])
            for key in ("load_kw", "load_kvar", "pv_kva")
        )
        loaded, sunny = np.flatnonzero(p), np.flatnonzero(pv)
        return cosim.Feeder.build(
            conductors=names,
            branches=branches,
            slack={0: self.context.slack_pu or 1.02},
            loads=cosim.Loads(
                names=[names[i] for i in loaded], plus=loaded, p_kw=p[loaded], q_kvar=q[loaded]
            ),
            ders=cosim.Inverters(names=[names[i] for i in sunny], plus=sunny, rating_kva=pv[sunny]),
            boundaries=("702",),
        )
