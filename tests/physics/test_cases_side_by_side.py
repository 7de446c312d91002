import platform
import re

import numba
import numpy as np
import pytest
from tools import feeder_of, steady_injections

import cosim
from cosim.physics import iteration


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
@pytest.mark.parametrize("name", ["_inject", "_substitute", "_move"])
def test_the_loops_along_cases_become_vector_instructions(name):
    flow = cosim.PowerFlow(feeder_of(), cases=32)
    _, _, width, tolerance, _, vectors, power, numbers, devices, _, _, steps, *_ = flow._fixed
    arguments = {
        "_inject": (devices, power, vectors[0], vectors[2], numbers, width),
        "_substitute": (steps, vectors[2], width),
        "_move": (vectors[0], vectors[1], vectors[3], numbers, tolerance, width),
    }
    function = numba.njit(error_model="numpy")(getattr(iteration, name).py_func)
    function(*arguments[name])
    assert re.search(r"\bv?mulpd\b", function.inspect_asm(function.signatures[0]))
