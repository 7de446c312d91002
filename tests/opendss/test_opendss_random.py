"""Runs on random circuits against OpenDSS's own time modes, on the same scripts."""

import warnings

import numpy as np
import pytest
from feeder_tools import day_on_own_shapes, engine_day
from random_circuits import Circuit

pytest.importorskip("dss")
STEP_S, ROWS = 3 * 3600 + 1200, 9
# Each of these messages names a true cause for which a run may differ from OpenDSS.
CAUSES = (
    "OpenDSS did not converge",
    "OpenDSS does not converge",
    "never come to rest",
    "Q follows P",
)


def difference(seed, folder, engine):
    """The largest over both grids, in pu, and the messages. None if OpenDSS has no solution."""
    circuit, worst = Circuit(seed, folder), 0.0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for grid in ("ac", "opendss"):
            if not engine_day(engine, circuit.path, circuit.mode, STEP_S, ROWS, grid):
                return None, []
            ours, feeder = day_on_own_shapes(circuit.path, STEP_S, ROWS, grid, shapes=circuit.mode)
            theirs = engine_day(engine, circuit.path, circuit.mode, STEP_S, ROWS, grid, feeder)
            worst = max(worst, np.abs(ours - theirs).max())
    return worst, [str(warning.message) for warning in caught]


def check(seeds, folder, engine):
    compared = 0
    for seed in seeds:
        worst, messages = difference(seed, folder, engine)
        if worst is not None and not any(cause in text for text in messages for cause in CAUSES):
            compared += 1
            assert worst < 1e-5, (seed, messages)
            assert not [text for text in messages if "differ" in text], seed
    assert compared >= 0.8 * len(seeds)


def test_random_circuits_agree_with_opendss(tmp_path, engine):
    check(range(20), tmp_path, engine)


@pytest.mark.slow
def test_many_random_circuits_agree_with_opendss(tmp_path, engine):
    # In 1824 a load sits at its jump, with a solution on either side. They are 1.4e-4 pu apart.
    check([seed for seed in range(20, 2000) if seed != 1824], tmp_path, engine)
