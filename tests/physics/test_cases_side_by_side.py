import pickle
import platform
import re

import numba
import numpy as np
import pytest
from tools import feeder_of, steady_injections

import cosim
from cosim.physics import iteration
from cosim.physics.loading import rated_phases
from cosim.physics.meters import Meters


def test_a_case_gives_the_same_bits_in_any_company():
    feeder = feeder_of()
    der, load = steady_injections(feeder)
    rng = np.random.default_rng(0)
    many, alone = cosim.PowerFlow(feeder, cases=21), [cosim.PowerFlow(feeder) for _ in range(21)]
    slack_pu = rng.uniform(0.98, 1.05, 21)
    many.set_slack(slack_pu)
    for flow, own in zip(alone, slack_pu, strict=True):
        flow.set_slack(own)
    for _ in range(4):  # Some cases stand still, and so settle long before the others.
        ders, loads = (np.outer(rng.choice([0.0, 1.0, 2.0], 21), own) for own in (der, load))
        together = many.solve(ders, loads)
        for case, flow in enumerate(alone):
            assert np.array_equal(flow.solve(ders[case], loads[case]), together[case])
            assert np.array_equal(flow.voltage, many.voltage[case])


def test_a_case_with_no_solution_costs_only_itself():
    feeder = feeder_of()
    der, load = steady_injections(feeder)
    flow = cosim.PowerFlow(feeder, cases=3)
    readings = flow.solve(np.outer([1, 0, 1], der), np.outer([1, 90, 1], load))
    assert np.isnan(readings[1]).all()
    assert np.array_equal(readings[2], cosim.PowerFlow(feeder).solve(der, load))
    assert np.isfinite(flow.solve(np.outer([1, 1, 1], der), np.outer([1, 1, 1], load))).all()


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="the names are x86's")
@pytest.mark.parametrize("name", ["_inject", "_substitute", "_divide", "_move"])
def test_the_loops_along_cases_become_vector_instructions(name):
    flow = cosim.PowerFlow(feeder_of(), cases=32)
    width, tolerance, _, vectors, power, numbers, devices, _, _, steps, *others = flow._iterate.args
    (v, w, work), (_, inverse_pivot, entry, *_) = vectors, others
    arguments = {
        "_inject": (devices, entry, power, v, work, numbers, width),
        "_substitute": (steps, work, width),
        "_divide": (inverse_pivot, work, width),
        "_move": (v, w, work, numbers, tolerance, width),
    }
    function = numba.njit(error_model="numpy")(getattr(iteration, name).py_func)
    function(*arguments[name])
    assert re.search(r"\bv?mulpd\b", function.inspect_asm(function.signatures[0]))


@pytest.mark.parametrize("kind", [np.int64, np.float32, ">f8"])
def test_a_copy_goes_on_alike_and_takes_any_real_numbers(kind):
    feeder = feeder_of()
    flow, load = cosim.PowerFlow(feeder), np.r_[feeder.loads.p_kw, feeder.loads.q_kvar].round()
    der = np.arange(2.0 * len(feeder.ders))
    flow.solve(0 * der, load)
    copied = pickle.loads(pickle.dumps(flow))
    readings = copied.solve(der.astype(kind), np.repeat(load, 2)[::2])
    assert np.array_equal(readings, flow.solve(der, load))
    assert np.array_equal(copied.voltage, flow.voltage)


def test_a_case_has_the_same_losses_and_loading_in_any_company():
    feeder = feeder_of()
    rng, phases = np.random.default_rng(3), rated_phases(feeder)
    voltage = 1 + 0.01 * rng.normal(size=(21, 2 * len(feeder.conductors))).view(complex)
    together, alone = np.zeros((2, 21, 1, 1 + len(phases)))
    Meters(feeder, phases, 21).branches(voltage, None, together, 0)
    for case in range(21):
        Meters(feeder, phases, 1).branches(voltage[case, None], None, alone[case, None], 0)
    assert np.array_equal(together, alone)
    expected = (voltage * (feeder.admittance @ voltage.T).T.conj()).real.sum(axis=1)
    assert together[:, 0, 0] == pytest.approx(expected)
