"""A scenario as an environment for reinforcement learning, and a policy as a controller."""

try:
    import gymnasium
    import pettingzoo  # noqa: F401
except ImportError as error:
    raise ImportError(
        'cosim.rl needs the rl extra. In a clone of cosim, run: pip install ".[rl]"'
    ) from error

from cosim.rl.env import Env
from cosim.rl.parallel import ParallelEnv
from cosim.rl.vector import VectorEnv

__all__ = ["Env", "ParallelEnv", "VectorEnv"]

gymnasium.register("Grid-v0", entry_point="cosim.rl:Env", vector_entry_point="cosim.rl:VectorEnv")
