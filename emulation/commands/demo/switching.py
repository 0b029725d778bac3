"""Routers that start on shortest paths, and change to the chosen algorithm under traffic."""

import tomllib

import tomli_w

from emulation.lab import Lab

BASELINE = "shortest-path"


def start_on_shortest_paths(lab: Lab) -> dict[str, str]:
    """Returns each router's own config, for `switch_to`."""
    configs = {name: lab.config_path(name).read_text() for name in lab.routers}
    for name, text in configs.items():
        baseline = tomllib.loads(text) | {"algorithm": BASELINE, "learner": {}, "loop_guard": True}
        lab.config_path(name).write_text(tomli_w.dumps(baseline))
        lab.start(name)
    return configs


def switch_to(lab: Lab, configs: dict[str, str]) -> None:
    for name, text in configs.items():
        lab.config_path(name).write_text(text)
        lab.client(name).request("reload")
