"""Train one routing policy for all routers with Stable-Baselines3, and save it as ONNX.

python examples/policy/train.py policy.onnx
routerlab sim sndlib/nobel-us --algorithm policy --set model=policy.onnx
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy
import torch
from gymnasium.spaces import Box
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

from emulation.env import FEATURES, SharedPolicyEnv, delay_and_loss

HOP = 0.01  # seconds. Without a price for a hop, a detour is free until it fills a link.
REWARD_SCALE = 3  # brings returns to about 1, which the value network learns quickly


def reward(outcome):
    return REWARD_SCALE * (delay_and_loss(outcome) - HOP * outcome.hops)


class Rows(VecEnv):
    """Each row is one of Stable-Baselines3's parallel environments, with a reward of its own.

    So the policy sees one row at a time, as in the daemon, and a step gives hundreds of samples.
    """

    def __init__(self, env):
        self.env, self.losses = env, []
        row = Box(env.observation_space.low[0], env.observation_space.high[0])
        super().__init__(len(env.rows), row, Box(-1.0, 1.0, (1,)))

    def reset(self):
        return self.env.reset(seed=self._seeds[0])[0]

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        rows, _, _, is_over, info = self.env.step(self.actions)
        self.losses.append(info["loss"])
        infos = [{}] * self.num_envs
        if is_over:
            print(f"episode with {numpy.mean(self.losses):.1%} loss", flush=True)
            infos = [{"terminal_observation": row, "TimeLimit.truncated": True} for row in rows]
            rows, self.losses = self.env.reset()[0], []
        return rows, info["rewards"], numpy.full(self.num_envs, is_over), infos

    def get_attr(self, name, indices=None):
        return [getattr(self.env, name)] * self.num_envs

    def set_attr(self, name, value, indices=None):
        setattr(self.env, name, value)

    def env_method(self, name, *arguments, indices=None, **options):
        return [getattr(self.env, name)(*arguments, **options)] * self.num_envs

    def env_is_wrapped(self, wrapper, indices=None):
        return [False] * self.num_envs

    def close(self):
        self.env.close()


def export(model, path):
    """Only the mean action is saved: a router does not explore."""
    actor = torch.nn.Sequential(model.policy.mlp_extractor.policy_net, model.policy.action_net)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        torch.onnx.export(
            actor,
            (torch.zeros(2, len(FEATURES)),),
            path,
            input_names=["rows"],
            output_names=["actions"],
            dynamic_axes={"rows": {0: "count"}, "actions": {0: "count"}},
            dynamo=False,  # the newer exporter needs a further library
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("output", type=Path, help="the ONNX file to write")
    parser.add_argument("--topology", default="sndlib/nobel-us")
    parser.add_argument("--rounds", type=int, default=1400, help="steps of the network")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    args.output.parent.mkdir(parents=True, exist_ok=True)

    torch.set_num_threads(1)  # the network is too small to gain from more
    env = SharedPolicyEnv(args.topology, load=(0.7, 1.0), reward=reward, duration=15, hello=0.25)
    rows = Rows(env)
    model = PPO(
        "MlpPolicy",
        rows,
        n_steps=20,
        batch_size=2 * rows.num_envs,
        n_epochs=4,
        learning_rate=lambda left: 3e-3 * left,
        gamma=0.8,
        gae_lambda=0.7,
        policy_kwargs={"net_arch": [32, 32], "log_std_init": -1.0},
        seed=args.seed,
        device="cpu",
    )
    model.learn(args.rounds * rows.num_envs)
    export(model, args.output)
    print(f"wrote {args.output} after {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
