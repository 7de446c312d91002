import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from street import street

import cosim
from cosim.rl import Env, ParallelEnv

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore:.*overloads")]
SHORT = {"time.duration": "10s"}


def zeros(env):
    return {agent: np.zeros(env.action_space(agent).shape) for agent in env.agents}


@pytest.mark.filterwarnings("error")
def test_pettingzoo_accepts_it():
    def make():
        return ParallelEnv("ieee37-all", overrides=SHORT, start=("10:00", "14:00"))

    parallel_api_test(make())
    parallel_seed_test(make)


def test_each_agent_sees_and_commands_its_own_area_of_the_same_world():
    whole, areas = Env("ieee37-all", overrides=SHORT), ParallelEnv("ieee37-all", overrides=SHORT)
    assert areas.possible_agents == ["703", "705", "713"]  # The head's area has no inverter.
    assert sorted(sum(areas.action_names.values(), ())) == sorted(whole.action_names)
    share = dict(zip(whole.action_names, np.linspace(-0.5, 0.1, 36), strict=True))
    whole.reset(seed=5), areas.reset(seed=5)
    obs, reward = whole.step(list(share.values()))[:2]
    actions = {agent: [share[name] for name in own] for agent, own in areas.action_names.items()}
    observations, rewards = areas.step(actions)[:2]
    assert rewards == dict.fromkeys(areas.agents, reward)
    central, nodes = dict(zip(whole.observation_names, obs, strict=True)), []
    for agent, names in areas.observation_names.items():
        own = dict(zip(names, observations[agent], strict=True))
        local = [name for name in names if name.startswith(("voltage", "der", "p_"))]
        assert "head_p_kw" not in own and all(own[name] == central[name] for name in local)
        nodes += [name for name in names if name.startswith("voltage")]
    assert len(nodes) == len(set(nodes)) and "voltage_pu[701]" not in nodes
    assert areas.state() in areas.state_space


def test_agents_need_no_network_and_may_have_rewards_of_their_own():
    def reward(rows):
        return {"703": rows.time_s[-1], "705": 1, "713": 2}

    env = ParallelEnv("ieee37-all", overrides=SHORT | {"network.loss": 1}, reward=reward)
    env.reset(options={"start": "01:00"})
    assert env.step(zeros(env))[1] == {"703": 3601, "705": 1, "713": 2}


def test_a_power_flow_without_solution_terminates_every_agent():
    collapse = {"plugin": "schedule", "points": [["12:00", 0.4], ["12:00:01", 20], ["13:00", 20]]}
    env = ParallelEnv(street(feeder={"areas": "buses"}), overrides={"profiles.load": collapse})
    env.reset()
    _, rewards, terminated, truncated, infos = env.step(zeros(env))
    assert len(terminated) == 8 and all(terminated.values()) and not any(truncated.values())
    assert rewards["a1"] == -1900 and "converge" in infos["a1"]["error"] and not env.agents


def test_bad_actions_name_the_agent():
    env = ParallelEnv("ieee37-all", overrides=SHORT)
    env.reset()
    with pytest.raises(cosim.InputError, match=r"keys \['703', '705', '713'\], not \['703'\]"):
        env.step({"703": np.zeros(28)})
    with pytest.raises(cosim.InputError, match=r"agent '705': .* shape \(2,\)"):
        env.step(zeros(env) | {"705": [0]})
