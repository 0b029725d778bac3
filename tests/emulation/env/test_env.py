"""The environment: its libraries' own checks, and what its numbers mean."""

import copy

import numpy
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

from emulation.env import FEATURES, SharedPolicyEnv, parallel_env
from emulation.errors import InputError
from emulation.topology import Link, Topology

SLOW = {"hello": 0.25}  # cheap to simulate
OVERLOAD = {("r0", "r1"): 8e6}  # of a link of 5 Mbit/s
SHARE, INSTALLED, BUSIEST = map(FEATURES.index, ("share", "installed", "busiest"))


def play(env, actions, steps):
    for _ in range(steps):
        result = env.step(actions)
    return result


def test_both_pass_their_libraries_checks():
    def make():
        return parallel_env("line:3", failures=1, duration=1, **SLOW)

    parallel_api_test(make())
    parallel_seed_test(make)
    check_env(SharedPolicyEnv(make()), skip_render_check=True)


def test_a_seed_or_a_copy_replays_an_episode_and_another_seed_does_not():
    def ending(env):
        rows, reward, *_ = play(env, numpy.linspace(-1, 1, len(env.rows)), 3)
        return rows.tolist(), reward

    env = SharedPolicyEnv("ring:3", failures=1, duration=0.75, **SLOW)
    env.reset(seed=1)
    first = ending(copy.deepcopy(env))
    assert ending(env) == first
    env.reset(seed=2)
    assert ending(env) != first
    env.reset(seed=1)
    assert ending(env) == first


def test_an_action_moves_traffic_and_the_reward_counts_loss_and_delay():
    env = parallel_env("ring:3", OVERLOAD, **SLOW)
    env.reset(seed=1)
    assert (env.destinations["r0"], env.neighbors["r0"]) == (["r1", "r2"], ["r1", "r2"])
    seen, rewards, *_, infos = play(env, {}, 4)
    assert infos["r0"]["loss"] == pytest.approx(3 / 8, abs=0.1)
    assert infos["r0"]["rewards"] == pytest.approx([-(0.12 + 3 / 8), 0], abs=0.1)
    assert rewards == pytest.approx({"r0": infos["r0"]["rewards"].mean(), "r1": 0, "r2": 0})
    assert seen["r2"][1, 0, BUSIEST] < 0.1 and seen["r2"][1, 1, BUSIEST] > 1.2  # as r0 has told it

    play(env, {"r0": [[-1, 1], [0, 0]]}, 2)
    seen, rewards, *_, infos = play(env, {}, 4)
    assert seen["r0"][0, :, SHARE] == pytest.approx([0.6, 0.4])
    assert env.sim.next_hops("r0", "r1") == pytest.approx({"r1": 0.6, "r2": 0.4}, abs=0.01)
    assert infos["r0"]["loss"] < 0.05 and rewards["r0"] > -0.1


def test_the_loop_guard_overrules_agents_that_send_to_each_other():
    env = parallel_env("ring:3", {}, **SLOW)
    env.reset(seed=1)
    for _ in range(8):
        seen, *_ = env.step({"r0": [[-1, 1], [0, 0]], "r2": [[0, 0], [-1, 1]]})
        assert env.sim.find_cycle() is None
    wishes = seen["r0"][0, 1], seen["r2"][1, 1]
    assert [row[SHARE] for row in wishes] == [1, 1]
    assert sorted(row[INSTALLED] for row in wishes) == [0, 1]


def test_chosen_failures_and_rewards_reach_a_network_with_parallel_links():
    links = Link("a", "b", delay=0.01), Link("a", "b", delay=0.03), Link("b", "c")
    failures = [(0.5, "kill", "c"), (0.5, "link_down", "b", "c")]
    topology = Topology("test", ("a", "b", "c"), links)
    env = parallel_env(topology, {}, failures=failures, reward=lambda o: o.delay + o.loss, **SLOW)
    env.reset(seed=1)
    assert env.step({})[4]["a"]["rewards"] == pytest.approx([0.02, 0.02])
    seen, *_, infos = play(env, {"c": numpy.ones((2, 1))}, 4)
    assert infos["a"]["rewards"] == pytest.approx([0.02, 1])
    assert seen["a"][:, :, 0].tolist() == [[1, 1], [0, 0]] and not seen["c"].any()


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"failures": 4}, "from 0 to 3 links"),
        ({"failures": [(1, "explode", "r0")]}, "link_down"),
        ({"failures": [(1, "link_down", "r0", "r9")]}, "no link"),
        ({"load": "90%"}, "load"),
        ({"duration": 0}, "duration"),
        ({"reward": "delay"}, "function"),
        ({"demands": "gravty"}, "gravity"),
        ({"demands": numpy.ones((3, 3))}, "source, destination"),
        ({"failures": [(1, "freeze", "r0")]}, "seconds"),
        ({"failures": [(20, "kill", "r0")]}, "not within the 20 seconds"),
        ({"failures": [(0, "degrade", "r0", "r1", 0)], **SLOW}, "more than 0 bit/s"),
        ({"reward": lambda outcome: None, **SLOW}, "finite numbers"),
        ({"hello": "1s"}, "hello"),
    ],
)
def test_bad_arguments_are_named(options, problem):
    with pytest.raises(InputError, match=problem):
        env = parallel_env("ring:3", **options)
        env.reset()
        env.step({})


@pytest.mark.parametrize("action", [[1, 0], [[numpy.nan]]])
def test_a_bad_action_moves_nothing(action):
    env = parallel_env("line:2", {}, **SLOW)
    env.reset()
    before = env.sim.now
    with pytest.raises(InputError, match=r"r1 must be finite numbers of shape \(1, 1\)"):
        env.step({"r0": [[1]], "r1": action})
    assert env.sim.now == before
