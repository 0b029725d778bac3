"""The simulator as an environment for reinforcement learning. It needs the extra `env`."""

try:
    import pettingzoo  # noqa: F401
except ImportError as error:
    remedy = "in routerd's source folder, run pip install '.[lab,env]'"
    raise ImportError(f"emulation.env needs PettingZoo and Gymnasium; {remedy}") from error

from emulation.env.parallel import RoutingEnv
from emulation.env.rewards import Outcome, delay_and_loss
from emulation.env.shared import SharedPolicyEnv
from protocol.learners.policy import FEATURES

parallel_env = RoutingEnv  # the name that PettingZoo's environments go by

__all__ = ["FEATURES", "Outcome", "RoutingEnv", "SharedPolicyEnv", "delay_and_loss", "parallel_env"]
