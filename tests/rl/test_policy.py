from pathlib import Path

import numpy as np
import pytest
from street import street
from test_env import DEVICES, episode, everything
from tools import ROOT

import cosim
from cosim.rl import Env, ParallelEnv

pytestmark = pytest.mark.usefixtures("folder")
SHORT = {"time.duration": "20s"}


def layer(observations, actions, seed=0):
    """A small random network."""
    weights = np.random.default_rng(seed).normal(0, 0.05, (len(actions), len(observations)))
    return lambda obs: np.tanh(weights @ obs) * (np.arange(len(actions)) % 5 > 0)


def scores(row):
    return {key: value for key, value in row.items() if key.endswith(("_s", "_pu", "h", "cost"))}


def test_a_tiny_policy_learns_and_then_competes_in_runs_sweeps_and_replays():
    env = Env("ieee37-all", overrides=SHORT, period="19s", observe=["p_available_kw"])

    def policy_of(gain):
        return lambda sun: -gain * np.r_[sun**2, sun**2]

    def total_reward(gain):
        return sum(episode(env, policy_of(gain), seed=seed)[1].sum() for seed in (2, 3, 4))

    learnt = env.controller(policy_of(max([0, 0.1, 0.4, 0.9], key=total_reward)), "learnt")
    unseen = {"overrides": SHORT | {"seed": 100}, "controllers": ["none", learnt]}
    unseen["overrides"] |= {"time.warm_up": "1s"}
    none, controlled = cosim.run("ieee37-all", **unseen).metrics()
    assert controlled["violation_pu_s"] < 0.1 * none["violation_pu_s"]
    cosim.sweep("ieee37-all", "sweep", seeds=1, jobs=1, **unseen)
    assert scores(cosim.load(next(Path("sweep").rglob("*.h5"))).metrics()[1]) == scores(controlled)
    cosim.run("ieee37-all", "none.h5", **unseen | {"controllers": ["none"]})
    added = cosim.replay("none.h5", add=learnt)
    assert added.exact and scores(added.trace.metrics()[1]) == scores(controlled)


@pytest.mark.parametrize("period", ["10min", "30min"])
def test_the_controller_acts_exactly_as_the_policy_did_in_its_environment(run, period):
    env = Env(everything(), period=period)
    policy = layer(env.observation_names, env.action_names)
    expected = episode(env, policy)[2]["metrics"]
    assert expected["mean_cost"] > 0
    assert scores(run([env.controller(policy)], None, everything()).metrics()[0]) == scores(
        expected
    )


def test_so_do_the_agents_of_the_areas(run):
    env = ParallelEnv("ieee37-all", overrides=SHORT)
    policies = {a: layer(env.observation_names[a], own) for a, own in env.action_names.items()}
    observations = env.reset()[0]
    while env.agents:
        observations, *_, infos = env.step({a: policies[a](o) for a, o in observations.items()})
    agents = env.controller(policies)
    assert issubclass(agents, cosim.Agent)
    assert scores(run([agents], "20s", "ieee37-all").metrics()[0]) == scores(
        infos["703"]["metrics"]
    )


def test_each_run_has_its_own_memory(run):
    class Ramp:
        calls = 0

        def __call__(self, obs):
            self.calls += 1
            return np.repeat([0, self.calls / 100], 18)

    ramp = Env("ieee37-steady").controller(Ramp)
    trace = run({"a": ramp, "b": ramp}, "3s")
    assert trace.read("command_q_kvar", "b", node="741").values.tolist() == [2, 4, 6]


@pytest.mark.slow
def test_a_sweep_that_resumes_notices_new_weights_in_a_file(cli):
    Path("learnt.py").write_text(
        "import numpy as np, cosim, cosim.rl\n"
        "def policy(obs): return np.loadtxt('weights.txt')\n"
        "@cosim.hookimpl\n"
        "def cosim_controllers():\n"
        "    return {'learnt': cosim.rl.Env('ieee37-steady').controller(policy)}"
    )
    line = "sweep ieee37-steady --plugin learnt.py -c learnt --set time.duration=2s --jobs 1 -o s"
    tables = []
    for share in (-0.1, -0.2):
        np.savetxt("weights.txt", np.full(36, share))
        code, _, error = cli(line)
        assert code == 0, error
        tables.append({cosim.load(p).metrics()[0]["mean_cost"] for p in Path("s").rglob("*.h5")})
    assert tables[1] - tables[0]


def test_a_policy_is_refused_where_its_numbers_would_mean_something_else(run):
    scenario = street(devices={"heat": DEVICES["heat"]}, limits={"loading_pu": 1})
    env = Env(scenario)
    idle = env.controller(lambda obs: np.zeros(20))
    with pytest.raises(cosim.InputError, match=r"actions have p\[heat@.*placement_seed = 0"):
        run([idle], "2s", scenario, seed=3)
    run([idle], "2s", scenario, seed=3, feeder__placement_seed=0, sensors__loads=True)
    with pytest.raises(cosim.RunError, match=r"observations have voltage_pu\[head\] where"):
        run([idle], "2s", scenario, sensors__voltage_at="inverters")
    with pytest.raises(cosim.InputError, match="is no policy"):
        env.controller(object())
    with pytest.raises(cosim.InputError, match=r"shape \(20,\)"):
        env.controller(lambda obs: np.zeros(3))


def test_the_tutorial_shows_the_training_script_as_it_is():
    script = (ROOT / "examples/train_policy.py").read_text("utf-8")
    assert script[script.index("import torch") :] in (ROOT / "docs/tutorial-rl.md").read_text(
        "utf-8"
    )
