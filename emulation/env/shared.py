"""The Gymnasium view, for one policy that all routers share."""

from typing import Any

import gymnasium
import numpy
from gymnasium.spaces import Box

from emulation.env.parallel import Array, RoutingEnv
from emulation.errors import InputError
from protocol.learners.policy import FEATURES
from protocol.learners.policy.observation import LIMIT


class SharedPolicyEnv(gymnasium.Env[Array, Array]):
    """All agents' rows in one array [row, feature], and an action for each row.

    A policy that maps each row by itself can run in the daemon. `rows` names each one's router,
    destination and neighbour, and `info["rewards"]` has its reward. The step's reward is the mean
    of the agents'. It takes a parallel environment, or the arguments of one.
    """

    def __init__(self, topology: Any, *arguments: Any, **options: Any) -> None:
        is_ready = isinstance(topology, RoutingEnv) and not (arguments or options)
        env = self.parallel = topology if is_ready else RoutingEnv(topology, *arguments, **options)
        self.rows = [
            (name, destination, neighbor)
            for name in env.possible_agents
            for destination in env.destinations[name]
            for neighbor in env.neighbors[name]
        ]
        self.observation_space = Box(-LIMIT, LIMIT, (len(self.rows), len(FEATURES)))
        self.action_space = Box(-1.0, 1.0, (len(self.rows),))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        return _stacked(self.parallel.reset(seed, options)[0]), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        env, flat, start, actions = self.parallel, numpy.ravel(action), 0, {}
        if len(flat) != len(self.rows):
            raise InputError(f"expected an action for each of {len(self.rows)} rows")
        for name, space in env.action_spaces.items():
            end = start + space.low.size
            actions[name], start = flat[start:end].reshape(space.shape), end
        seen, rewards, _, truncated, infos = env.step(actions)
        by_row = [info["rewards"].repeat(len(env.neighbors[name])) for name, info in infos.items()]
        info = infos[env.possible_agents[0]] | {"rewards": numpy.concatenate(by_row)}
        reward = sum(rewards.values()) / len(rewards)
        return _stacked(seen), reward, False, all(truncated.values()), info


def _stacked(observations: dict[str, Array]) -> Array:
    return numpy.concatenate([each.reshape(-1, len(FEATURES)) for each in observations.values()])
