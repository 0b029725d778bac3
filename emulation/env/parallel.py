"""The PettingZoo environment: each router is an agent, and all act once a round."""

import math
from collections.abc import Mapping
from random import Random
from typing import Any, ClassVar, cast

import numpy
from gymnasium.spaces import Box
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from emulation.env import episodes
from emulation.env.rewards import Crossing, Reward, delay_and_loss, fates
from emulation.errors import InputError
from emulation.sim import Flow, Simulation
from emulation.sim.experiment import SETTLE, average, converge
from emulation.sim.inputs import Network, amount, network, plain
from emulation.sim.network import STEP, Wire
from emulation.topology.links import as_mesh
from protocol.learners.policy import FEATURES, ROUND, Agent
from protocol.learners.policy.observation import LIMIT

MAX_ROUTERS = 200  # each step goes through all pairs of them

Array = NDArray[numpy.float32]
Infos = dict[str, dict[str, Any]]


class RoutingEnv(ParallelEnv):
    """An agent observes an array [destination, neighbour, feature], and acts with one of
    [destination, neighbour]. `destinations` and `neighbors` name those axes, by agent.

    docs/labs/simulator.md describes the arguments. Other keywords go to `Simulation`.
    """

    metadata: ClassVar[dict[str, Any]] = {"name": "routerd_v0", "render_modes": []}
    render_mode = None
    sim: Simulation  # that of the present episode

    def __init__(
        self,
        topology: Network,
        demands: episodes.DemandChoice = "gravity",
        load: episodes.Load = 0.9,
        failures: episodes.FailureChoice = 0,
        reward: Reward = delay_and_loss,
        duration: float = 20.0,
        seed: int | None = None,
        **settings: Any,
    ) -> None:
        self.topology = network(topology)
        self._mesh = as_mesh(self.topology)[0]
        self._demands, self._load, self._failures = demands, load, failures
        self._reward, self._settings = reward, settings
        self._steps = math.ceil(amount(duration, "duration") / ROUND)
        self._rng = Random(plain(seed))
        self.possible_agents = list(self.topology.routers)
        self.agents: list[str] = []
        self._check()
        names = self.possible_agents
        self.destinations = {name: [each for each in names if each != name] for name in names}
        self.neighbors: dict[str, list[str]] = {name: [] for name in names}
        for link in self._mesh.links:  # in the order of `Host.wires`
            self.neighbors[link.a].append(link.b)
            self.neighbors[link.b].append(link.a)
        shapes = {name: (len(names) - 1, len(self.neighbors[name])) for name in names}
        self.action_spaces = {name: Box(-1.0, 1.0, shape) for name, shape in shapes.items()}
        self.observation_spaces = {
            name: Box(-LIMIT, LIMIT, (*shape, len(FEATURES))) for name, shape in shapes.items()
        }

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], Infos]:
        """A new network, which has found its shortest paths and has carried traffic for a round."""
        if seed is not None:
            self._rng = Random(plain(seed))
        rng, self.agents = self._rng, []
        self.demands = episodes.draw_demands(self.topology, self._demands, self._load, rng)
        self._events = episodes.draw_failures(self._mesh, self._failures, self._steps * ROUND, rng)
        self.sim = Simulation(self.topology, Agent, seed=rng.getrandbits(64), **self._settings)
        converge(self.sim)
        self.sim.run(SETTLE)
        self.sim.set_demands(self.demands)
        self.sim.run(ROUND)
        self._began, self._steps_left = self.sim.now, self._steps
        self.agents = list(self.possible_agents)
        return self._observations(), {name: {} for name in self.agents}

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """An agent that is left out keeps its shares."""
        if not self.agents:
            raise InputError("no episode is under way; call reset()")
        checked = {name: self._checked(name, action) for name, action in actions.items()}
        for name in self.agents:
            if name in checked:
                self._act(name, checked[name])
        flow, crossings = self._run_round()
        rewards = self._rewards(flow, crossings)
        self._steps_left -= 1
        names, is_over = self.agents, not self._steps_left
        self.agents = [] if is_over else names
        return (
            self._observations(),
            {name: float(rewards[name].mean()) for name in names},
            dict.fromkeys(names, False),
            dict.fromkeys(names, is_over),
            {
                name: {"rewards": rewards[name], "loss": flow.loss, "delay": flow.delay}
                for name in names
            },
        )

    def _check(self) -> None:
        """Whatever can be refused before the first episode."""
        name, linked = self.topology.name, {end for k in self._mesh.links for end in (k.a, k.b)}
        if not 2 <= len(self.possible_agents) <= MAX_ROUTERS:
            raise InputError(f"{name}: the environment needs from 2 to {MAX_ROUTERS} routers")
        if alone := set(self.possible_agents) - linked:
            raise InputError(f"{name}: the router {min(alone)} has no link")
        if not self._steps:
            raise InputError("duration: expected more than 0 seconds")
        if not callable(self._reward):
            raise InputError(f"reward: expected a function of an Outcome, got {self._reward!r}")
        episodes.load_range(self._load)
        if not callable(self._failures):
            duration = self._steps * ROUND
            for event in episodes.draw_failures(self._mesh, self._failures, 0.0, Random(0)):
                if event[0] >= duration:
                    raise InputError(f"failures: {event!r} is not within the {duration:g} seconds")

    def _checked(self, name: str, action: Any) -> list[list[float]]:
        if name not in self.action_spaces:
            raise InputError(f"{self.topology.name} has no router {name!r}")
        array, shape = numpy.asarray(action, float), self.action_spaces[name].shape
        if array.shape != shape or not numpy.isfinite(array).all():
            raise InputError(f"the action of {name} must be finite numbers of shape {shape}")
        return cast(list[list[float]], array.tolist())

    def _act(self, name: str, action: list[list[float]]) -> None:
        if self.sim.hosts[name].router is None:
            return
        with self.sim.acting(name) as router:
            agent, columns = cast(Agent, router.learner), self._columns(name)
            for destination, row in zip(self.destinations[name], action, strict=True):
                moves = {port: row[column] for port, column in columns.items()}
                agent.act(self.sim.ids[destination], moves)

    def _columns(self, name: str) -> dict[Any, int]:
        """For each port that is up, its place among the neighbours."""
        host = self.sim.hosts[name]
        wires, ports = list(host.wires.values()), host.router.ports if host.router else ()
        return {port: wires.index(host.wire_to(port)) for port in ports}

    def _observations(self) -> dict[str, Array]:
        """A row stays 0 if its neighbour is down or has no route, or if the router is."""
        seen = {}
        for name, space in self.observation_spaces.items():
            array = seen[name] = numpy.zeros(space.shape, numpy.float32)
            if router := self.sim.hosts[name].router:
                agent, columns = cast(Agent, router.learner), self._columns(name)
                for index, destination in enumerate(self.destinations[name]):
                    for port, row in agent.observe(self.sim.ids[destination]).items():
                        array[index, columns[port]] = row
        return seen

    def _run_round(self) -> tuple[Flow, dict[Wire, Crossing]]:
        sim, flows, samples = self.sim, [], []
        for _ in range(round(ROUND / STEP)):
            while self._events and self._began + self._events[0][0] <= sim.now + 1e-9:
                _, fault, *arguments = self._events.pop(0)
                getattr(sim, fault)(*arguments)
            sim.run(STEP)
            flows.append(sim.flow)
            samples.append([(wire.latency, wire.passes) for wire in sim.wires])
        means = numpy.mean(samples, axis=0).tolist()
        crossings = {wire: Crossing(*each) for wire, each in zip(sim.wires, means, strict=True)}
        return average(flows), crossings

    def _rewards(self, flow: Flow, crossings: Mapping[Wire, Crossing]) -> dict[str, Array]:
        """By router, one for each of its destinations."""
        hosts = self.sim.hosts
        towards = {name: fates(hosts.values(), host, crossings) for name, host in hosts.items()}
        rewards = {}
        for name, others in self.destinations.items():
            given = [
                self._reward(towards[to][hosts[name]].outcome(name, to, flow)) for to in others
            ]
            rewards[name] = numpy.array(given, numpy.float32)  # in which None becomes NaN
            if not numpy.isfinite(rewards[name]).all():
                raise InputError(f"reward: expected finite numbers, but {name} got {given}")
        return rewards
