"""What the tests of the feeder readers and of the OpenDSS grid share."""

import warnings
from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

import cosim
from cosim.plugin.grid import GridContext
from cosim.plugin.reader import ReaderContext
from cosim_plugins.opendss.grid import OpenDssGrid

IEEE = {
    "13": "13Bus/IEEE13Nodeckt.dss",
    "37": "37Bus/ieee37.dss",
    "123": "123Bus/IEEE123Master.dss",
    "8500": "8500-Node/Master.dss",
}

REGULATED = """\
Clear
New Circuit.small basekv=12.47 pu=1.0 bus1=head mvasc3=500 mvasc1=400
New Transformer.reg phases=3 buses=[head out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=120 band=1 ptratio=60 bus=far delay=30 tapdelay=5
New Linecode.wire nphases=3 r1=0.3 x1=0.4 r0=0.7 x0=1.3 c1=10 c0=5 units=km
New Line.a bus1=out bus2=mid linecode=wire length=2 units=km
New Line.b bus1=mid bus2=far linecode=wire length=3
New Load.three bus1=far kv=12.47 kw=1500 kvar=500
New Load.one bus1=mid.2 phases=1 kv=7.2 kw=300 kvar=100
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
"""


class Plant(OpenDssGrid):
    def __init__(self, feeder, step_s=1.0):
        super().__init__(OpenDssGrid.Options(), GridContext(feeder, step_s))

    def record(self, name, value, units="1"):
        setattr(self, name, value)


def read(reader, source, slack_pu=None, **options):
    return reader(reader.Options(**options), ReaderContext(source, slack_pu)).read()


def written(folder, text, name="feeder.dss"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def nominal_load(feeder):
    return np.r_[feeder.loads.p_kw, feeder.loads.q_kvar]


def solve(feeder, der=None):
    """The readings at nominal load."""
    der = np.zeros(2 * len(feeder.ders)) if der is None else der
    return cosim.PowerFlow(feeder, 1e-9).solve(der, nominal_load(feeder)).copy()


def voltages(feeder, der=None):
    return solve(feeder, der)[feeder.readings.voltage]


def with_pv(feeder, total_kw):
    """The feeder with inverters at up to six loaded nodes, and their P and Q."""
    nodes = feeder.nodes
    at = np.flatnonzero(np.isin(nodes.plus, feeder.loads.plus))
    at = at[np.linspace(0, len(at) - 1, min(6, len(at))).astype(int)]
    ders = cosim.Inverters(
        names=[nodes.names[node] for node in at],
        plus=nodes.plus[at],
        minus=nodes.minus[at],
        rating_kva=total_kw,
    )
    return replace(feeder, ders=ders), np.repeat([1, -0.2], len(at)) * total_kw / len(at)


@st.composite
def radial_feeders(draw):
    """Rows of (parent, ohms, load kVA) for buses 1, 2, ...; bus 0 is the head."""
    size = draw(st.integers(1, 8))
    ohms, kw = st.integers(1, 9999).map(lambda n: n / 10000), st.integers(-2000, 2000)
    return [
        (
            draw(st.integers(0, bus)),
            complex(draw(ohms), draw(ohms)),
            complex(draw(kw) / 10, draw(kw) / 10),
        )
        for bus in range(size)
    ]


def swept(rows, kv):
    """The voltages of such a feeder, by a backward and forward sweep."""
    v = np.ones(len(rows) + 1, dtype=complex)
    for _ in range(30):
        current = np.conj(np.array([0, *(kva for _, _, kva in rows)]) / v)
        for bus in range(len(rows), 0, -1):
            current[rows[bus - 1][0]] += current[bus]
        for bus, (parent, ohms, _) in enumerate(rows, 1):
            v[bus] = v[parent] - ohms / (1000 * kv**2) * current[bus]
    return abs(v)


def settle(engine, path):
    engine.Text.Command = f'redirect "{path}"'
    engine.Text.Command = "solve maxiterations=200 maxcontroliter=100"
    engine.Text.Command = "solve controlmode=off tolerance=1e-9"


def engine_voltages(engine, feeder):
    """OpenDSS's volts across each of the feeder's nodes, over OpenDSS's base."""
    circuit, nodes = engine.ActiveCircuit, feeder.nodes
    assert circuit.Solution.Converged
    base = {bus.Name.lower(): 1000 * bus.kVBase for bus in circuit.Buses}
    names = (name.lower() for name in circuit.AllNodeNames)
    volts = dict(zip(names, circuit.AllBusVolts.view(complex), strict=True))
    pairs = zip(feeder.conductors, feeder.bus, strict=True)
    pu = np.array([volts.get(name, 0) / base.get(bus, 1) for name, bus in pairs])
    return abs(nodes.incidence(len(pu)) @ pu) / nodes.rated_pu


def day_on_own_shapes(path, step_s, rows, grid="ac", **options):
    """[row, node] of an uncontrolled run from midnight on the script's shapes, and its feeder."""
    scenario = {
        "time": {"start": "00:00", "duration": f"{rows * step_s}s", "step": f"{step_s}s"},
        "feeder": {"source": str(path), **options},
        "grid": {"plugin": grid},
        "profiles": {kind: {"plugin": "feeder"} for kind in ("load", "solar", "slack")},
    }
    with cosim.Simulation(scenario) as sim:
        feeder, found = sim.context.feeder, [sim.observation.voltage_pu.copy()]
        left_alone = cosim.Setpoints(feeder.ders.rating_kva, np.zeros(len(feeder.ders)))
        while not sim.done:
            found.append(sim.step(left_alone).voltage_pu[0].copy())
    return np.array(found), feeder


def engine_day(engine, path, mode, step_s, rows, grid="ac", feeder=None):
    """The same from OpenDSS's own time mode. For the ac grid, controls stop after the first row.

    With no feeder, it only says whether every row has a solution.
    """
    from dss import DSSException

    engine.ClearAll()
    found = []
    try:
        for command in (
            "new circuit.empty",
            "set defaultbasefrequency=60",
            f'redirect "{path}"',
            f"set mode={mode} number=1 stepsize={step_s} controlmode=static",
            f"set hour=0 sec={-step_s} tolerance=1e-9 maxiterations=200 maxcontroliter=100",
        ):
            engine.Text.Command = command
        for _ in range(rows):
            engine.ActiveCircuit.Solution.Solve()
            if not engine.ActiveCircuit.Solution.Converged:
                return False
            found.append(feeder and engine_voltages(engine, feeder))
            if grid == "ac":
                engine.Text.Command = "set controlmode=off"
    except DSSException:
        if feeder:
            raise
        return False
    return np.array(found) if feeder else True


def warnings_under(solar, source):
    """Those of a short run with this solar profile."""
    time = {"start": "12:00", "duration": "1s"}
    scenario = {
        "time": time,
        "feeder": {"source": source},
        "profiles": {"solar": {"plugin": solar}},
    }
    with warnings.catch_warnings(record=True, action="always") as caught:
        cosim.Simulation(scenario).close()
    return " | ".join(str(warning.message) for warning in caught)
