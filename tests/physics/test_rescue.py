"""Power flows that the plain iteration does not settle, against closed forms."""

import numpy as np
import pytest

import cosim

Y = 1 / (2e-5 + 5e-5j)


def two_buses(**load):
    return cosim.Feeder.build(
        conductors=["head", "mid", "end"],
        branches=[
            cosim.Branch(at, 2 * Y * np.array([[1, -1], [-1, 1]])) for at in ([0, 1], [1, 2])
        ],
        slack={0: 1.0},
        loads=cosim.Loads(names=["shop"], plus=[2], **load),
        ders=cosim.Inverters(names=["pv"], plus=[2], rating_kva=5000),
    )


def test_a_load_whose_model_jumps_rests_on_its_edge():
    feeder = two_buses(p_kw=1000, q_kvar=-330, p_exponent=0.8, q_exponent=3, v_max_pu=1.05)
    flow, load, sun = cosim.PowerFlow(feeder), np.array([1000.0, -330.0]), np.arange(2500, 3500, 10)
    rows = np.array([flow.solve(np.array([kw, 0.0]), load).copy() for kw in sun])
    voltage, head_kw = rows[:, 2], rows[:, 3]
    on_edge = abs(voltage - 1.05) < 1e-6
    assert on_edge.sum() >= 3 and voltage[0] < 1.05 < voltage[-1]
    assert np.diff(voltage).min() > -1e-6
    head = head_kw + 1j * rows[:, 4]
    drawn = head - abs(head) ** 2 / Y + sun
    assert abs(1 - head.conj() / Y) == pytest.approx(voltage, abs=1e-7)
    assert np.all((drawn.real[on_edge] > 1000) & (drawn.real[on_edge] < 1000 * 1.05**0.8))


def test_an_impedance_that_outweighs_the_network_divides_the_voltage():
    flow = cosim.PowerFlow(two_buses(p_kw=40_000, p_exponent=2, q_exponent=2), cases=2)
    flow.set_slack(np.array([1.0, 1.04]))
    found = flow.solve(np.zeros((2, 2)), np.array([[40_000.0, 0], [30_000.0, 0]]))[:, 2]
    assert found == pytest.approx([abs(Y / (Y + 40_000)), 1.04 * abs(Y / (Y + 30_000))], abs=1e-7)


def test_with_no_solution_the_node_is_named():
    with pytest.raises(cosim.RunError, match=r"did not converge.*node 'end'"):
        cosim.PowerFlow(two_buses(p_kw=1000)).solve(np.zeros(2), np.array([9000.0, 0]))
