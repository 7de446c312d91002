import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tools import CHAIN, REFERENCE, feeder_of, in_reference_order, steady_injections

import cosim
from cosim.physics import sensitivity
from cosim.physics.areas import AreaParts, area_of
from cosim.physics.topology import split_at, split_evenly


@pytest.fixture(scope="module")
def feeder():
    return feeder_of()


def line(a, b, z):
    return cosim.Branch([a, b], np.array([[1, -1], [-1, 1]]) / z)


def random_feeder(seed, size, loops=0):
    rng = np.random.default_rng(seed)
    ends = [(rng.integers(max(0, b - 4), b), b) for b in range(1, size)]
    ends += [rng.choice(size, 2, replace=False) for _ in range(loops)]
    names = [f"b{n}" for n in range(size)]
    return cosim.Feeder.build(
        conductors=names,
        branches=[line(a, b, complex(*rng.uniform(1e-6, 5e-6, 2))) for a, b in ends],
        slack={0: 1.01},
        loads=cosim.Loads(names=names, plus=range(size), p_kw=rng.uniform(0, 50, size), q_kvar=9),
        ders=cosim.Inverters(names=names[::2], plus=range(0, size, 2), rating_kva=80),
    )


def test_two_buses_match_the_closed_form():
    r, x, p, q = 2e-5, 3e-5, 900.0, 400.0
    feeder = cosim.Feeder.build(
        conductors=["a", "b"],
        branches=[line(0, 1, complex(r, x))],
        slack={0: 1.0},
        loads=cosim.Loads(names=["b"], plus=1, p_kw=p, q_kvar=q),
    )
    half = 0.5 - r * p - x * q
    square = half + np.sqrt(half**2 - (r**2 + x**2) * (p**2 + q**2))
    loss = (p**2 + q**2) / square
    readings = cosim.PowerFlow(feeder).solve(np.zeros(0), np.array([p, q]))
    assert readings == pytest.approx([1, np.sqrt(square), p + r * loss, q + x * loss], rel=1e-7)


def test_ieee37_matches_the_reference(feeder):
    flow, order = cosim.PowerFlow(feeder), in_reference_order(feeder.nodes.names)
    der, load = steady_injections(feeder)
    assert flow.solve(0 * der, 2 * load)[order] == pytest.approx(
        REFERENCE["nominal_load_no_pv_pu"], abs=1e-7
    )
    readings = flow.solve(der, load)
    assert readings[order] == pytest.approx(REFERENCE["steady_uncontrolled_pu"], abs=1e-7)
    assert readings[feeder.readings.head_p] == pytest.approx(-2888.81, abs=0.01)


@given(st.integers(0, 10_000), st.integers(3, 40), st.integers(0, 3))
@settings(max_examples=30)
def test_the_solution_satisfies_the_power_flow_equations(seed, size, loops):
    feeder = random_feeder(seed, size, loops)
    der, load = steady_injections(feeder)
    flow = cosim.PowerFlow(feeder)
    head_kw = flow.solve(der, load)[feeder.readings.head_p]
    injected = -(load[:size] + 1j * load[size:])
    injected[::2] += der[: len(feeder.ders)]
    s = flow.voltage * np.conj(feeder.admittance.toarray() @ flow.voltage)
    assert s[1:] == pytest.approx(injected[1:], abs=1e-4)
    assert head_kw == pytest.approx(s[0].real - injected[0].real, abs=1e-4)


def test_the_linear_model_is_one_dense_iteration(feeder):
    der, load = steady_injections(feeder)
    y = feeder.admittance.toarray()
    assert feeder.slack.tolist() == [0]
    z = np.linalg.inv(y[1:, 1:])
    w = -z @ y[1:, 0] * 1.02
    s = np.zeros(36, complex)
    s[feeder.ders.plus] += der[:18]
    s[feeder.loads.plus] -= np.split(load, 2)[0] + 1j * np.split(load, 2)[1]
    v = w + z @ np.conj(s[1:] / w)
    expected = np.real(np.conj(w) * v) / abs(w)
    assert cosim.LinearModel(feeder).solve(der, load)[1:36] == pytest.approx(expected, abs=1e-12)


def test_the_linear_model_is_exact_where_it_was_taken(feeder):
    der, load = steady_injections(feeder)
    flow, model = cosim.PowerFlow(feeder, 1e-12), cosim.LinearModel(feeder)
    exact = flow.solve(der, load)
    assert 0.004 < abs(model.solve(der, load) - exact)[:36].max() < 0.006
    model.linearize(flow.voltage)
    assert model.solve(der, load) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("dense_entries", [0, 10**6])
def test_sensitivities_are_the_slopes_of_the_linear_model(monkeypatch, dense_entries):
    monkeypatch.setattr(sensitivity, "MAX_DENSE_ENTRIES", dense_entries)
    feeder = split_evenly(random_feeder(3, 25), 3)  # It has an inverter at the slack bus, too.
    der, load = steady_injections(feeder)
    flow, model = cosim.PowerFlow(feeder), cosim.LinearModel(feeder)
    flow.solve(der, load)
    model.linearize(flow.voltage)
    base = model.solve(der, load).copy()
    slopes = np.array([model.solve(der + unit, load) - base for unit in np.eye(len(der))]).T
    k = model.sensitivity(np.arange(len(base)), feeder.ders)
    y = np.random.default_rng(0).normal(size=len(base))
    assert k.toarray() == pytest.approx(slopes, abs=1e-8)
    assert k @ der == pytest.approx(slopes @ der, abs=1e-5)
    assert k.rmatvec(y) == pytest.approx(y @ slopes, abs=1e-7)
    assert k.T @ y == pytest.approx(y @ slopes, abs=1e-7)
    assert k.norm == pytest.approx(np.linalg.norm(slopes, 2), rel=1e-7)


def test_a_tie_carries_its_areas_net_injection_less_losses(feeder):
    assert set(feeder.areas) == {"head", "705", "713", "703"}
    der, load = steady_injections(feeder)
    flow = cosim.PowerFlow(feeder)
    exports = dict(zip(feeder.ties.area, flow.solve(der, load)[feeder.readings.tie_p], strict=True))
    v = dict(zip(feeder.conductors, flow.voltage, strict=True))
    current = (v["705"] - v["702"]) / complex(0.14406117, 0.05023733) * 4.8**2 * 1000
    assert exports["705"] == pytest.approx((v["702"] * np.conj(current)).real, abs=1e-6)
    assert exports["705"] == pytest.approx(180 - 42.5, abs=0.2)


def test_area_models_add_up_to_the_whole_model():
    feeder = feeder_of(boundaries=CHAIN)
    model = cosim.LinearModel(feeder)
    x = np.random.default_rng(1).uniform(-50, 50, (2, 18))
    parts = {name: AreaParts(feeder, name) for name in feeder.areas}
    areas = {name: area_of(model, part) for name, part in parts.items()}
    exports = {name: np.zeros((2, len(part.conductors))) for name, part in parts.items()}

    def imports(name):
        return np.array(
            [
                sum(exports[other][:, parts[other].conductors.index(c)] for other in at.neighbours)
                for at in areas[name].boundaries
                for c in np.array(parts[name].conductors)[at.ties]
            ]
        ).T.ravel()

    for _ in range(10):
        for name, area in areas.items():
            own = area.export_by_der @ x[:, parts[name].ders].ravel()
            exports[name] = (own + area.export_by_import @ imports(name)).reshape(2, -1)
    whole = model.sensitivity(np.arange(36), feeder.ders) @ x.ravel()
    for name, part in parts.items():
        own = model.sensitivity(part.nodes, feeder.ders.take(part.ders)) @ x[:, part.ders].ravel()
        own += areas[name].voltage_by_import @ imports(name)
        assert own == pytest.approx(whole[part.nodes], abs=1e-6)


@given(st.integers(0, 10_000), st.integers(1, 6))
@settings(max_examples=30)
def test_automatic_areas_form_a_tree_of_the_number_asked_for(seed, count):
    feeder = split_evenly(random_feeder(seed, 60), count)
    assert len(set(feeder.area)) == len(feeder.areas) == count
    assert sorted(feeder.ties.area) == sorted(feeder.areas[1:])
    assert max(map(feeder.area.count, feeder.areas)) <= 2.5 * 60 / count


def test_a_boundary_in_a_loop_is_refused():
    ring = cosim.Feeder.build(
        conductors=list("abcd"),
        branches=[line(a, b, 1e-5) for a, b in [(0, 1), (1, 2), (2, 3), (3, 1)]],
        slack={0: 1},
    )
    assert split_at(ring, ["a"]).area == ("head", "b", "b", "b")
    with pytest.raises(cosim.InputError, match="'b' is in a loop"):
        split_at(ring, ["b"])


def test_vectors_of_the_wrong_size_never_reach_compiled_code(feeder):
    for solver in (cosim.PowerFlow(feeder), cosim.LinearModel(feeder)):
        with pytest.raises(ValueError, match="every P, then every Q"):
            solver.solve(np.zeros(3), np.zeros(3))
