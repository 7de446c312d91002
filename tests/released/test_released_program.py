"""What was released keeps working, and gives the same numbers."""

import json
from pathlib import Path

import program
import pytest

import cosim

EXPECTED = json.loads(Path(__file__).with_name("expected.json").read_text("utf-8"))
# The release gave 0.45877187, with Clarabel's own error. This is Clarabel at a tolerance of 1e-12.
EXPECTED["ieee37-all"]["projected"]["violation_pu_s"] = 0.45878009
NAMES = """Agent Branch ClockTime Context Controller Duration Feeder FeederReader FilePath Grid
    InputError Inverters LinearModel Loads Message Nodes Observation Options PluginError PowerFlow
    Profile RunError Setpoints Trace compare compiled compiled_in_place dispatch export format_clock
    hookimpl load plot read_text replay report run sweep tune"""


def assert_same(found, expected):
    """Within the replay's tolerance. A count of rows that rest on a limit turns on the last bit."""
    for label, row in expected.items():
        for key, value in row.items():
            share = 0.01 if key == "time_outside_s" else 1e-5
            if isinstance(value, float):
                value = pytest.approx(value, rel=share, abs=1e-6)
            assert found[label][key] == value, (label, key)


def test_every_released_name_is_still_public():
    assert set(NAMES.split()) <= set(cosim.__all__)


def test_a_program_with_every_kind_of_plug_in_gives_its_numbers(folder):
    assert_same(program.own_plug_ins(), EXPECTED["own plug-ins"])


@pytest.mark.parametrize("name", program.BUNDLED)
def test_the_bundled_scenarios_give_their_metrics(name, folder):
    assert_same(program.bundled(name), EXPECTED[name])
