"""Train a voltage controller with PPO, and compare it with ADMM on weather that it never saw.

It needs the rl extra, and Stable-Baselines3, which cosim does not install.
"""

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import cosim
import cosim.rl

SCENARIO = "ieee37-all"
STEPS = 300_000
UNSEEN_SEEDS = range(100, 110)  # The 32 environments begin with the seeds 0 to 31.


def make_env() -> cosim.rl.Env:
    return cosim.rl.Env(
        SCENARIO, overrides={"time.duration": "5min"}, start=("10:30", "13:30"), penalty=20
    )


def train() -> PPO:
    # Only the rewards are normalised, so the policy needs nothing but cosim's own scaling.
    episodes = VecNormalize(DummyVecEnv([make_env] * 32), norm_obs=False, gamma=0)
    model = PPO(
        "MlpPolicy",
        episodes,
        gamma=0,  # Without storage, an action has no effect beyond the next step.
        n_steps=64,
        batch_size=512,
        n_epochs=5,
        learning_rate=lambda share_left: 1e-3 * share_left,
        policy_kwargs={"log_std_init": -2.5},  # Good actions are about a fifth of the range.
        seed=0,
    )
    return model.learn(STEPS)


if __name__ == "__main__":
    torch.set_num_threads(1)
    model = train()
    model.save("ppo.zip")
    ppo = make_env().controller(lambda obs: model.predict(obs, deterministic=True)[0], "ppo")
    cosim.sweep(
        SCENARIO,
        "ppo-sweep",
        controllers=["none", "admm", ppo],
        vary={"seed": UNSEEN_SEEDS},
        overrides={"time.warm_up": "1min"},
        metrics_only=True,
        jobs=1,
    )
