"""`feeder.pv`, and the `cost.base_kva` that suits small inverters."""

import warnings
from pathlib import Path

import pytest

import cosim

HOUSES = 10


@pytest.fixture
def street(folder):
    lines = "".join(f"h{k},h{k + 1},0.02,0.01\n" for k in range(HOUSES))
    Path("lines.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\n" + lines)
    buses = "".join(f"h{k + 1},2\n" for k in range(HOUSES))
    Path("buses.csv").write_text("bus,load_kw\nh0,0\n" + buses)
    return {
        "time": {"start": "12:00", "duration": "20s"},
        "feeder": {"source": "lines.csv", "buses": "buses.csv", "base_kv": 0.4, "slack_bus": "h0"}
        | {"pv": {"share": 0.5, "rating_kva": 30}},
        "cost": {"base_kva": "auto"},
        "profiles": {"solar": {"plugin": "constant", "value": 0.9}},
        "controllers": {"admm": {"plugin": "proximal_admm"}},
    }


def ders(scenario, seed, **overrides):
    with cosim.Simulation(scenario, seed=seed, overrides=overrides) as sim:
        assert sim.context.cost.base_kva == 30
        return set(sim.context.ders)


def test_the_seed_draws_the_houses_and_a_larger_share_keeps_them(street):
    assert len(ders(street, 1)) == 5
    assert ders(street, 1) == ders(street, 1) != ders(street, 2)
    assert ders(street, 1) < ders(street, 1, **{"feeder.pv.share": 0.8})
    assert ders(street, 1, **{"feeder.pv.share": 1}) == {f"pv@h{k + 1}" for k in range(HOUSES)}
    with pytest.raises(cosim.InputError, match=r"feeder\.pv: share: that is none of the 10"):
        ders(street, 1, **{"feeder.pv.share": 0.01})


def test_a_three_phase_load_gets_pv_on_its_own_terminals(folder):
    pytest.importorskip("dss")
    Path("f.dss").write_text("""\
New Circuit.t basekv=0.4 bus1=s
New Line.a bus1=s bus2=h r1=0.05 x1=0.02 r0=0.05 x0=0.02 length=1
New Load.shop bus1=h phases=3 conn=delta kv=0.4 kw=3 model=8 zipv=[.5 0 .5 .5 0 .5 0]
New Load.home bus1=h.2 phases=1 kv=0.23 kw=1
Set VoltageBases=[0.4]
CalcVoltageBases
""")
    section = {"source": "f.dss", "pv": {"share": 1, "rating_kva": 6}}
    section["ders"] = [{"bus": "H.1.3", "rating_kva": 6}]
    with cosim.Simulation({"feeder": section, "cost": {"base_kva": "auto"}}) as sim:
        feeder, base_kva = sim.context.feeder, sim.context.cost.base_kva
    names = (*feeder.conductors, "ground")
    assert [
        (names[a], names[b]) for a, b in zip(feeder.ders.plus, feeder.ders.minus, strict=True)
    ] == [*[("h.1", "h.3"), ("h.1", "h.2"), ("h.2", "h.3"), ("h.3", "h.1"), ("h.2", "ground")]]
    assert (feeder.ders.rating_kva.tolist(), base_kva) == ([6, 2, 2, 2, 6], 6)


def test_each_case_of_a_sweep_has_its_own_draw_and_replays(street):
    cosim.sweep(street, output="study", seeds=2, jobs=1)
    traces = [cosim.load(path) for path in sorted(Path("study").rglob("*.h5"))]
    assert [set(trace.ders) for trace in traces] == [ders(street, 0), ders(street, 1)]
    assert traces[0].scenario["cost"]["base_kva"] == 30
    assert cosim.replay(traces[0].path).exact


@pytest.mark.parametrize("cost", [{}, {"curtailment": 3.0}, {"base_kva": 1000}])
def test_a_base_that_makes_q_pointless_is_pointed_out(street, cost):
    with pytest.warns(UserWarning, match='cost.base_kva = "auto"'):
        dear = cosim.run(street | {"cost": cost}, "dear.h5")
    with warnings.catch_warnings(action="error"):
        fitting = cosim.run(street, "fitting.h5")
        cosim.run(street | {"cost": {"reactive_l1": 0}}, "free.h5")
    q_kvar = [abs(trace.read("der_q_kvar").values[-1]).sum() for trace in (dear, fitting)]
    assert q_kvar[0] < 0.1 < 5 < q_kvar[1]


@pytest.mark.slow
def test_sweep_and_tune_point_it_out_too(street):
    street["cost"] = {}
    with pytest.warns(UserWarning, match="cost.base_kva"):
        cosim.sweep(street, output="swept", seeds=1, jobs=1)
    with pytest.warns(UserWarning) as caught:
        cosim.tune(street, output="tuned", budget=1, seeds=1, jobs=1)
    assert sum("cost.base_kva" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("base", ["Automatic", 0, True, "nan"])
def test_any_other_word_is_refused(street, base):
    with pytest.raises(cosim.InputError, match=r"cost\.base_kva"):
        cosim.run(street | {"cost": {"base_kva": base}})
