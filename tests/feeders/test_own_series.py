"""The `feeder` profile and `profiles.load_q`, on a reader made for the purpose."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest

import cosim
from cosim.study.digests import digest


@dataclass(frozen=True)
class Ramp:
    per_s: float

    def __call__(self, time_s):
        return self.per_s * time_s


def street(per_s=1.0):
    return cosim.Feeder.build(
        conductors=["head", "end"],
        branches=[cosim.Branch([0, 1], 1e4 * np.array([[1, -1], [-1, 1]]))],
        slack={0: 1.0},
        loads=cosim.Loads(
            names=["battery", "idle", "plain"],
            plus=1,
            p_kw=[-40, 0, 7],
            q_kvar=[1, 0, 3],
            fixed=[True, False, False],
        ),
        ders=cosim.Inverters(names=["pv"], plus=1, rating_kva=10),
        own=cosim.OwnSeries(
            shapes={"ramp": Ramp(per_s), "slow": Ramp(0.01)},
            load_p_kw={"battery": (-2, "ramp"), "idle": (30, "ramp")},
            load_q_kvar={"idle": (100, "slow")},
            p_available_kw={"pv": (3, "ramp")},
            slack_pu=(1.02, None),
            p_max_kw={"pv": 8},
        ),
    )


class Street(cosim.FeederReader):
    def read(self):
        return street()


class Spy(cosim.Controller):
    def setup(self):
        assert not self.context.feeder.own.shapes

    def step(self, obs):
        return cosim.Setpoints(obs.p_available_kw, 0 * obs.p_available_kw)


OWN = {"plugin": "feeder"}


def run(feeder=(), **profiles):
    scenario = {
        "name": "own",
        "time": {"start": "00:00:01", "duration": "3s"},
        "feeder": {"source": "street", **dict(feeder)},
        "cost": {"base_kva": 10},
        "profiles": {"solar": OWN, "load": OWN} | profiles,
    }
    trace = cosim.run(scenario, "own.h5", controllers=[Spy], plugins=[Street], jobs=1)
    return lambda name: trace.read(name).values.T


def test_loads_storage_and_sun_follow_their_own_series(folder):
    with pytest.warns(UserWarning, match="profiles.slack: the feeder has no time series"):
        read = run(slack=OWN)
    assert read("load_p_kw").tolist() == [[-2, -4, -6], [30, 60, 90], [7, 7, 7]]
    assert read("load_q_kvar").tolist() == [[1, 1, 1], [1, 2, 3], [3, 3, 3]]
    assert read("p_available_kw").tolist() == [[3, 6, 8]]
    assert read("slack_pu") == pytest.approx(1.02)
    assert cosim.replay("own.h5", plugins=[Spy]).exact


def test_q_has_a_profile_of_its_own_and_any_sun_meets_the_limit(folder):
    def constant(value):
        return {"plugin": "constant", "value": value}

    read = run(solar=constant(1), load=constant(2), load_q=constant(-1))
    assert read("load_p_kw")[:, 0].tolist() == [-40, 0, 14]
    assert read("load_q_kvar")[:, 0].tolist() == [1, 0, -3]
    assert read("p_available_kw").tolist() == [[8, 8, 8]]


def test_added_inverters_get_the_mean_sun_and_a_warning(folder):
    with pytest.warns(UserWarning, match="adds have no sun of their own"):
        read = run({"ders": [{"bus": "end", "rating_kva": 20}]})
    assert read("p_available_kw")[1].tolist() == [6, 12, 18]


def test_a_study_tells_feeders_apart_by_their_series():
    assert digest(pickle.loads(pickle.dumps(street()))) == digest(street()) != digest(street(2.0))
