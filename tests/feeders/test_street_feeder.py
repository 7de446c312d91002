from pathlib import Path

import pytest
from street import street

import cosim


def by_name():
    return street("2s") | {"feeder": {"source": "street"}}


def test_the_street_runs_by_name_as_pandapower_solves_it(folder):
    Path("street").mkdir()  # No reader takes this, so it is not meant.
    trace = cosim.run(by_name())
    assert trace.read("v_max_pu").values == pytest.approx(1.066921, abs=3e-6)
    assert trace.read("loading_max_pu").values == pytest.approx(1.225875, abs=3e-6)
    assert cosim.replay(trace.path).exact


class Street(cosim.FeederReader):
    def read(self):
        return cosim.Feeder.build(
            conductors=["mine", "end"],
            branches=[cosim.Branch([0, 1], [[1e4, -1e4], [-1e4, 1e4]])],
            slack={0: 1.0},
            loads=cosim.Loads(names=["end"], plus=1, p_kw=1, q_kvar=0),
            ders=cosim.Inverters(names=["end"], plus=1, rating_kva=20),
        )


class AnyFile(Street):
    @classmethod
    def accepts(cls, source):
        return Path(source).suffix == ""


def test_a_users_reader_of_that_name_wins(folder):
    assert "mine" in cosim.run(by_name(), plugins=[Street]).nodes


def test_a_users_file_of_that_name_wins(folder):
    assert "a4" in cosim.run(by_name(), "bundled.h5", plugins=[AnyFile]).nodes
    Path("street").write_text("in a format of the user's own")
    assert "mine" in cosim.run(by_name(), "own.h5", plugins=[AnyFile]).nodes


def test_a_base_voltage_in_volts_is_questioned(folder):
    with pytest.warns(UserWarning, match="If you mean volts, write 0.4"):
        cosim.run(street("1s", feeder={"base_kv": 400}), controllers="none")
