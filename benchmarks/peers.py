"""The peers' plants, each set up once and then stepped in the fastest way that we know for it."""

import csv
from importlib.resources import files
from pathlib import Path

import numpy as np

import cosim
from benchmarks.work import Plant

KV, SLACK_PU = 4.8, 1.02


def ieee37_lines(feeder: cosim.Feeder) -> list[tuple[int, int, float, float, float]]:
    """From, to, R and X in ohms, and the capacitance in nF at 60 Hz."""
    text = (files("cosim_plugins.feeders") / "ieee37_lines.csv").read_text()
    at, to_nf = feeder.conductors.index, 1e3 / (120 * np.pi)
    return [
        (at(a), at(b), float(r), float(x), float(b_us) * to_nf)
        for a, b, r, x, b_us, _ in list(csv.reader(text.splitlines()))[1:]
    ]


def _dense_model(feeder: cosim.Feeder) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Z, the voltages with no load, and the nominal loads."""
    y = feeder.admittance.toarray()
    z = np.zeros_like(y)
    z[1:, 1:] = np.linalg.inv(y[1:, 1:])
    w = -z @ y[:, 0] * SLACK_PU
    w[0] = SLACK_PU
    load = np.zeros(len(y), complex)
    load[feeder.loads.plus] = feeder.loads.p_kw + 1j * feeder.loads.q_kvar
    return z, w, load


def numpy_script(feeder: cosim.Feeder) -> Plant:
    """The same warm-started iteration and tolerance as cosim's, with a dense Z."""
    z, w, load = _dense_model(feeder)
    v, ders = w, feeder.ders.plus

    def plant(p: np.ndarray, q: np.ndarray, multiple: float) -> np.ndarray:
        nonlocal v
        s = -multiple * load
        s[ders] += p + 1j * q
        while True:
            last, v = v, w + z.dot((s / v).conj())
            if abs(v - last).max() < 1e-8:
                return abs(v)

    return plant


def batched_numpy_script(feeder: cosim.Feeder) -> Plant:
    """The same for [case, ...] at once, with one matrix product an iteration."""
    z, w, load = _dense_model(feeder)
    v, ders, z_t = w, feeder.ders.plus, z.T.copy()

    def plant(p: np.ndarray, q: np.ndarray, multiple: float) -> np.ndarray:
        nonlocal v
        s = np.empty((len(p), len(w)), complex)
        s[:] = -multiple * load
        s[:, ders] += p + 1j * q
        while True:
            last, v = v, (s / v).conj().dot(z_t)
            v += w
            if abs((v - last).view(float)).max() < 1e-8:
                return abs(v)

    return plant


def opendss(feeder: cosim.Feeder, master: Path | None = None, wrappers: bool = False) -> Plant:
    """Inverters are constant-power loads, and the load is scaled by the engine's own multiplier."""
    import opendssdirect

    opendssdirect.dss.Basic.AllowChangeDir(False)
    dss = opendssdirect.dss.NewContext()
    constant = "model=1 vminpu=0.1 vmaxpu=2"
    if master:
        dss(f'compile "{master}"\nset maxiterations=100 maxcontroliter=100\nsolve')
        names = list(feeder.conductors)
    else:
        names = [f"{name}.1" for name in feeder.conductors]
        at, loads, stiff = feeder.conductors, feeder.loads, "r1=0 x1=1e-7 r0=0 x0=1e-7"
        dss(f"new circuit.c phases=1 bus1={at[0]} basekv={KV} pu={SLACK_PU} {stiff}")
        for a, b, r, x, nf in ieee37_lines(feeder):
            impedance = f"rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{nf}]"
            dss(f"new line.{at[b]} phases=1 bus1={at[a]} bus2={at[b]} {impedance}")
        for name, p, q in zip(loads.names, loads.p_kw, loads.q_kvar, strict=True):
            dss(f"new load.{name} phases=1 bus1={name} kv={KV} kw={p} kvar={q} {constant}")
        dss(f"set voltagebases=[{KV * 3**0.5}]\ncalcvoltagebases")

    def base_kv(conductor: int) -> float:
        dss.Circuit.SetActiveBus(feeder.bus[conductor])
        return dss.Bus.kVBase()

    first = dss.Loads.Count() + 1
    for number, conductor in enumerate(feeder.ders.plus):
        where = f"phases=1 bus1={names[conductor]} kv={base_kv(conductor)}"
        dss(f"new load.pv{number} {where} kw=0 kvar=0 status=fixed {constant}")
    dss("set controlmode=off tolerance=1e-6 maxiterations=100\nsolve")  # Looser than cosim's 1e-8.
    place = {name.lower(): number for number, name in enumerate(dss.Circuit.YNodeOrder())}
    nodes, floating = feeder.nodes, np.flatnonzero(feeder.nodes.minus >= 0)
    plus = np.array([place[names[conductor]] for conductor in nodes.plus])
    minus = np.array([place[names[conductor]] for conductor in nodes.minus[floating]], dtype=int)
    to_pu = 1e-3 / nodes.rated_pu / [base_kv(conductor) for conductor in nodes.plus]
    lib = dss._lib  # The C interface under the documented wrappers.
    choose, set_kw, set_kvar = lib.Loads_Set_idx, lib.Loads_Set_kW, lib.Loads_Set_kvar
    if wrappers:
        choose, set_kw, set_kvar = dss.Loads.Idx, dss.Loads.kW, dss.Loads.kvar
    circuit = dss.to_dss_python().ActiveCircuit

    def plant(p: np.ndarray, q: np.ndarray, multiple: float) -> np.ndarray:
        for number, (kw, kvar) in enumerate(zip((-p).tolist(), (-q).tolist(), strict=True), first):
            choose(number)
            set_kw(kw)
            set_kvar(kvar)
        lib.Solution_Set_LoadMult(multiple)
        lib.Solution_SolveSnap()
        volts = circuit.YNodeVarray.view(complex)
        across = volts[plus]
        if len(minus):
            across[floating] -= volts[minus]
        return abs(across) * to_pu

    return plant


def power_grid_model(feeder: cosim.Feeder) -> Plant:
    """Iterative current, which keeps its factorisation between steps."""
    import power_grid_model as pgm

    def table(kind: str, first: int, count: int, **columns: object) -> np.ndarray:
        array = pgm.initialize_array("input", kind, count)
        array["id"] = first + np.arange(count)
        for name, values in columns.items():
            array[name] = values
        return array

    a, b, r, x, nf = np.array(ieee37_lines(feeder)).T
    at = np.r_[feeder.ders.plus, feeder.loads.plus]
    closed = {"from_node": a, "to_node": b, "from_status": 1, "to_status": 1}
    data = {
        "node": table("node", 0, len(feeder.nodes), u_rated=KV * 1e3),
        "line": table("line", 100, len(a), **closed, r1=r, x1=x, c1=nf * 1e-9, tan1=0),
        "source": table("source", 200, 1, node=0, status=1, u_ref=SLACK_PU, sk=1e20),
        "sym_load": table("sym_load", 300, len(at), node=at, status=1, type=0),
    }
    model, ids = pgm.PowerGridModel(data, system_frequency=60), data["sym_load"]["id"].copy()
    load_w, load_var = feeder.loads.p_kw * 1e3, feeder.loads.q_kvar * 1e3

    def plant(p: np.ndarray, q: np.ndarray, multiple: float) -> np.ndarray:
        watts = np.concatenate((-1e3 * p, multiple * load_w))
        vars_ = np.concatenate((-1e3 * q, multiple * load_var))
        model.update(
            update_data={"sym_load": {"id": ids, "p_specified": watts, "q_specified": vars_}}
        )
        return model.calculate_power_flow(
            calculation_method="iterative_current", output_component_types={"node": ["u_pu"]}
        )["node"]["u_pu"]

    return plant


def pandapower(feeder: cosim.Feeder) -> Plant:
    """With Numba, and recycling all but the powers."""
    import pandapower as pp

    net, loads = pp.create_empty_network(f_hz=60), feeder.loads
    pp.create_buses(net, len(feeder.nodes), KV)
    pp.create_ext_grid(net, 0, SLACK_PU)
    for a, b, r, x, nf in ieee37_lines(feeder):
        pp.create_line_from_parameters(net, a, b, 1, r, x, nf, 1)
    pp.create_loads(net, loads.plus, loads.p_kw / 1e3, loads.q_kvar / 1e3)
    pp.create_sgens(net, feeder.ders.plus, 0.0)
    pp.runpp(net)

    def plant(p: np.ndarray, q: np.ndarray, multiple: float) -> np.ndarray:
        net.sgen["p_mw"], net.sgen["q_mvar"], net.load["scaling"] = p / 1e3, q / 1e3, multiple
        pp.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False})
        return net.res_bus["vm_pu"].to_numpy(copy=True)

    return plant
