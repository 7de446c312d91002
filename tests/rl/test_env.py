import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from street import HOUSES, street

import cosim
from cosim.rl import Env

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore:.*overloads")]
SHORT = {"time.duration": "20s"}
DEVICES = {
    "home": {"plugin": "battery", "buses": ["a4", "b4"], "rating_kva": 5, "capacity_kwh": 10},
    "car": {"plugin": "ev", "buses": HOUSES[:3], "rating_kva": 11},
    "heat": {"plugin": "flexible_load", "share": 0.25, "rating_kva": 3},
}


def episode(env, policy, **reset):
    """The observations, the rewards and the last info."""
    seen, rewards, is_over = [env.reset(**reset)[0]], [], False
    while not is_over:
        obs, reward, terminated, truncated, info = env.step(policy(seen[-1]))
        seen.append(obs)
        rewards.append(reward)
        is_over = terminated or truncated
    return np.array(seen), np.array(rewards), info


def constant(env, p=0.0, q=0.0):
    return lambda obs: np.repeat([p, q], len(env.action_names) // 2)


def everything(**sections):
    return street(
        **{"duration": "12h", "start": "14:00", "step": "10min"},
        devices=DEVICES,
        limits={"loading_pu": 1.0},
        sensors={"loads": True, "angles": True, "voltage_at": "inverters"},
        profiles={"price": {"plugin": "constant", "value": 0.3}},
        forecast={"horizon": "1h", "step": "30min"},
        **sections,
    )


@pytest.mark.filterwarnings("error")
def test_gymnasium_makes_and_accepts_it(folder):
    env = gymnasium.make("cosim.rl:Grid-v0", scenario="ieee37-all", overrides=SHORT)
    check_env(env.unwrapped)
    assert not list(folder.iterdir())
    check_env(Env(everything()), skip_render_check=True)


def test_a_seed_repeats_an_episode_and_those_after_it():
    env = Env("ieee37-all", overrides=SHORT, start=("09:00", "15:00"))
    policy = constant(env, -0.1, -0.2)
    first, following = episode(env, policy, seed=3), episode(env, policy)
    other = episode(env, policy, seed=4)
    for again, earlier in (
        (episode(env, policy, seed=3), first),
        (episode(env, policy), following),
    ):
        assert again[0].tobytes() == earlier[0].tobytes()
        assert again[1].tobytes() == earlier[1].tobytes()
    assert len({own[1].sum() for own in (first, following, other)}) == 3


def test_an_edit_to_the_scenario_does_not_reach_a_training_that_has_begun(folder):
    (folder / "s.toml").write_text('[time]\nduration = "3s"')
    env = Env("s.toml")
    (folder / "s.toml").write_text('[time]\nduration = "9s"')
    assert len(episode(env, constant(env))[1]) == 2


def test_the_start_is_drawn_within_its_span_and_can_be_given():
    env = Env("ieee37-steady", overrides=SHORT, start=("09:00", "09:00:02"))
    drawn = [env.reset()[1] for _ in range(12)]
    assert {info["start"] for info in drawn} == {"09:00:00", "09:00:01", "09:00:02"}
    assert drawn[0]["seed"] == 0 and min(info["seed"] for info in drawn[1:]) >= 2**32
    assert env.reset(seed=drawn[5]["seed"])[1] == drawn[5]
    obs = env.reset(options={"start": "06:00"})[0]
    assert obs[env.observation_names.index("time_s[sin]")] == 1


@pytest.mark.parametrize("period", ["10min", "2h"])
def test_an_action_of_zero_leaves_inverters_and_devices_alone(run, period):
    scenario, kept = everything(network={"delay": "10min"}), []
    env = Env(scenario, period=period, reward=lambda rows: kept.append(rows.der_p_kw) or 0)
    info = episode(env, constant(env))[2]
    alone = run(["none"], None, scenario)
    p_kw, expected = np.concatenate(kept), alone.read("der_p_kw").values
    assert np.ptp(expected[:, 8:], axis=0).max() > 10  # Cars come and are filled meanwhile.
    assert np.array_equal(p_kw.astype(np.float32), expected[-len(p_kw) :])
    assert info["metrics"]["mean_cost"] == 0
    assert info["metrics"]["violation_pu_s"] == alone.metrics()[0]["violation_pu_s"]


def test_actions_span_the_offer_and_the_reward_is_the_cost_with_a_penalty():
    kept = []
    scenario = street(devices={"home": DEVICES["home"]}, limits={"loading_pu": 0.5})
    watched = Env(scenario, period="3s", reward=lambda rows: kept.append(rows) or 0)
    env = Env(scenario, period="3s", penalty=7)
    action = np.r_[-0.25, -9, 1, [0] * 5, -1, 0.5, -0.1, [0] * 8, 0.6]
    for own in (watched, env):
        own.reset()
        reward = own.step(action)[1]
    (rows,) = kept
    p_kw, q_kvar = [13.5, 0, *[18] * 6, -5, 2.5], [-2, *[0] * 8, 3]
    assert rows.der_p_kw[0] == pytest.approx(p_kw) and rows.der_q_kvar[0] == pytest.approx(q_kvar)
    weight = np.r_[[3] * 8, watched._sim.context.weight[8:]]
    cut, q = (rows.p_preferred_kw - p_kw) / 20, np.abs(q_kvar) / 20
    cost = (weight * cut**2 + q**2 + 0.1 * q).sum(axis=1)
    beyond = np.maximum(rows.voltage_pu - 1.05, 0).sum(axis=1)
    beyond += np.maximum(rows.loading_pu - 0.5, 0).sum(axis=1)
    assert len(rows) == 3 and beyond.min() > 0.1
    assert reward == pytest.approx(-np.mean(cost + 7 * beyond))


def test_observations_are_the_measurements_scaled():
    env = Env(everything())
    seen = dict(zip(env.observation_names, env.reset()[0], strict=True))
    with cosim.Simulation(everything()) as sim:
        obs, context = sim.observation, sim.context
    a4 = context.nodes.index("a4")
    expected = {
        "voltage_pu[a4]": (obs.voltage_pu[a4] - 1) / 0.05,
        "angle_deg[a4]": obs.angle_deg[a4] / 5,
        "p_available_kw[a4]": 0.9,
        "p_min_kw[home@a4]": -1,
        "energy_kwh[home@a4]": 1,
        "load_p_kw[a4]": 0.4 * 5 / np.hypot(5, 1.5),
        "loading_pu[station]": obs.loading_pu[context.branches.index("station")],
        "price": 0.3,
        "forecast.p_available_kw[2]": 0.9,
        "forecast.price[1]": 0.3,
        "time_s[sin]": -0.5,
    }
    assert {name: seen[name] for name in expected} == pytest.approx(expected, rel=1e-6)
    assert "voltage_pu[s]" not in seen and max(map(abs, seen.values())) < 3


def test_observe_chooses_and_orders_the_features():
    overrides = SHORT | {"network.delay": "2s"}
    env = Env("ieee37-steady", overrides=overrides, observe=["der_age_s", "head_p_kw"])
    assert env.observation_names[-2:] == ("der_age_s[735]", "head_p_kw")
    assert env.reset()[0][:-1] == pytest.approx([0.2] * 18)


def test_seeds_leave_a_share_of_the_loads_where_it_is(run):
    scenario = street(
        devices={"heat": DEVICES["heat"]}, feeder={"pv": {"share": 0.5, "rating_kva": 1}}
    )
    env = Env(scenario)
    for seed in range(1, 4):
        env.reset(seed=seed)
        assert tuple(f"p[{der}]" for der in env._sim.context.ders) == env.action_names[:14]
    with cosim.Simulation(scenario, seed=3) as moved:
        assert moved.context.ders != env._sim.context.ders


def test_the_end_of_time_truncates_and_a_power_flow_without_solution_terminates():
    env = Env("ieee37-steady", overrides={"time.duration": "3s"})
    env.reset()
    assert [env.step(np.zeros(36))[2:4] for _ in range(2)] == [(False, False), (False, True)]
    with pytest.raises(cosim.InputError, match="Call reset"):
        env.step(np.zeros(36))

    collapse = {"plugin": "schedule", "points": [["12:00", 0.4], ["12:00:05", 20], ["13:00", 20]]}
    env = Env(street(), overrides={"profiles.load": collapse})
    seen, rewards, info = episode(env, constant(env))
    assert len(rewards) == 5 and rewards[-1] == -100 * 15 and "did not converge" in info["error"]
    assert info["metrics"]["status"] == "failed" and np.isfinite(seen).all()
    env.reset()
    assert [env.step(np.zeros(16))[2:4] for _ in range(5)][-1] == (True, False)


def test_an_unwatched_overload_is_warned_of_once():
    with pytest.warns(UserWarning, match="overloads") as caught:
        env = Env(street("2s"))
        for _ in range(3):
            episode(env, constant(env))
    assert len(caught) == 1


def test_a_fault_in_a_plug_in_is_raised_and_not_learnt_from():
    class Faulty(cosim.Device):
        def offer(self, time_s):
            return 0, 1 / (43202 - time_s), 0

    devices = {"odd": {"plugin": "faulty", "buses": ["a1"], "rating_kva": 2}}
    env = Env(street(devices=devices), plugins=[Faulty])
    with pytest.raises(cosim.RunError, match="ZeroDivisionError"):
        episode(env, constant(env))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (np.zeros(18), r"shape \(18,\).*shape \(36,\)"),
        (np.zeros((1, 36)), r"shape \(1, 36\)"),
        (None, "object"),
        (np.r_[np.nan, np.zeros(35)], r"nan for p\[705\]"),
        (np.r_[np.zeros(35), np.inf], r"inf for q\[735\]"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(action, message):
    env = Env("ieee37-steady", overrides={"time.duration": "2s"})
    env.reset()
    with pytest.raises(cosim.InputError, match=message):
        env.step(action)
    assert env.step([0] * 36)[3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observe": ["voltage"]}, "Did you mean 'voltage_pu'"),
        ({"observe": ["price"]}, "senses no 'price'"),
        ({"observe": []}, "nothing to see"),
        ({"start": "12:00"}, "start: .* no pair"),
        ({"start": ("22:00", "02:00")}, "add 24 hours"),
        ({"penalty": -1}, "0 or more"),
        ({"reward": 3}, "Give a function"),
        ({"reward": lambda rows: rows.cost}, "one finite number"),
        ({"reward": lambda rows: np.nan}, "one finite number"),
        ({"overrides": {"time.duration": "1s"}}, "ends before the first action"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(cosim.InputError, match=message):
        env = Env("ieee37-steady", **arguments)
        env.reset()
        env.step(np.zeros(36))


def test_a_run_imports_none_of_the_extras_and_an_open_episode_ends_quietly():
    script = (
        "import sys, cosim; sim = cosim.Simulation('ieee37-steady'); "
        "cosim.run('ieee37-steady', overrides={'time.duration': '2s'}); print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert "numpy" in loaded and not {"gymnasium", "pettingzoo", "helics"} & loaded
    assert "Traceback" not in done.stderr
