"""The vector environment, against Gymnasium's own vector of single environments."""

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from street import street
from test_env import everything

import cosim
from cosim.rl import Env, VectorEnv

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore:.*run 'outs")]
CASES = 3


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, tuple | list):
        for own, other in zip(ours, theirs, strict=True):
            assert_same(own, other)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


def tracking(rows):
    return -abs(rows.head_p_kw).mean()


@pytest.mark.parametrize(
    ("scenario", "task"),
    [
        ("ieee37-all", {"overrides": {"time.duration": "70s"}, "period": "9s"}),
        ("paper-head-power", {"overrides": {"time.duration": "5s"}, "reward": tracking}),
        (None, {"period": "2h"}),
    ],
)
def test_it_gives_what_single_environments_give_through_several_episodes(scenario, task):
    scenario = scenario or everything(model={"impedance_error": 0.2})
    ours = VectorEnv(scenario, CASES, **task)
    theirs = SyncVectorEnv([lambda: Env(scenario, **task)] * CASES)
    assert ours.observation_space == theirs.observation_space
    assert_same(ours.reset(seed=5), theirs.reset(seed=5))
    ours.action_space.seed(0)
    ends = 0
    for _ in range(20):
        actions = 0.3 * ours.action_space.sample()
        assert_same(found := ours.step(actions), theirs.step(actions))
        ends += found[3].all()
    assert ends >= 2


def test_an_episode_with_no_solution_costs_only_itself_and_rejoins_the_batch():
    huge = {"plugin": "battery", "buses": ["a4"], "rating_kva": 5000, "capacity_kwh": 1e4}
    scenario = street(duration="7s", step="1s", devices={"huge": huge})
    ours, theirs = VectorEnv(scenario, CASES), SyncVectorEnv([lambda: Env(scenario)] * CASES)
    ours.reset(seed=[4, 9, 2]), theirs.reset(seed=[4, 9, 2])
    for step in range(6):
        actions = np.zeros(ours.action_space.shape)
        actions[1, len(ours.action_names) // 2 - 1] = -(step == 1)
        found, expected = ours.step(actions), theirs.step(actions)
        assert found[2].tolist() == [False, step == 1, False]
        assert_same(found[:3], expected[:3])
        assert found[3].tolist() == [step == 5] * CASES
    assert found[4]["metrics"]["status"].tolist() == ["complete", "interrupted", "complete"]
    assert ours.step(actions)[4]["_seed"].all()


def test_episodes_share_a_start_and_wait_for_every_sensor():
    lossy = {"time.duration": "60s", "network.loss": 0.5}
    envs = gymnasium.make_vec(
        "cosim.rl:Grid-v0", 6, scenario="ieee37-all", overrides=lossy, start=("09:00", "15:00")
    )
    observations, infos = envs.reset(seed=1)
    assert len(set(infos["start"])) == 1 and infos["seed"].tolist() == [1, 2, 3, 4, 5, 6]
    assert len(np.unique(observations, axis=0)) == 6 and abs(observations).max() < 3
    assert envs.reset()[1]["start"][0] != infos["start"][0]


def test_bad_input_is_refused_and_nothing_has_happened():
    with pytest.raises(cosim.InputError, match="num_envs is 0"):
        VectorEnv("ieee37-all", 0)
    envs = VectorEnv("ieee37-all", 2, overrides={"time.duration": "2s"})
    actions = np.zeros(envs.action_space.shape)
    with pytest.raises(cosim.InputError, match="reset"):
        envs.step(actions)
    with pytest.raises(cosim.InputError, match="or 2 of them"):
        envs.reset(seed=[1, 2, 3])
    envs.reset()
    with pytest.raises(cosim.InputError, match=r"shape \(2, 36\)"):
        envs.step(actions[0])
    with pytest.raises(cosim.InputError, match=r"nan for p\[.*\] of environment 1"):
        envs.step(actions + np.array([[0], [np.nan]]))
    assert envs.step(actions)[3].all()
