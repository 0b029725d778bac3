"""Kubernetes manifests for clabernetes 0.9 and later, which runs each node as a pod.

A pod has no folder to bind and may not be given most sysctls. So files come from ConfigMaps and a
Secret, and nodes are privileged, which lets routerd set its own.
"""

import shlex
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from emulation.export import containerlab, contents, plan
from emulation.export.machines import Placement
from emulation.lab.daemons import METRICS_PORT
from emulation.topology import Topology
from emulation.topology.names import unique_names

_SECRET = "routerd-key"
_KEY = "/run/routerd.key"  # a private copy, since a mounted file is readable by all


def write(topology: Topology, directory: Path, options: plan.Options) -> plan.Export:
    name = _label(topology.name)
    namespace = f"routerlab-{name}"
    names = unique_names({node: _label(node) for node in plan.node_names(topology)})
    nodes = plan.plan_nodes(topology, names)
    routers = [node for node in nodes if node.is_router]

    files = {node.container: _files(node, options) for node in nodes}
    mounts = {node: _mounts(node, plan.MOUNT, own) for node, own in files.items()}
    # Every node's name resolves in its namespace.
    contents.write_prometheus(directory, nodes, lambda node: f"{node.container}:{METRICS_PORT}")
    folder = directory / plan.PROMETHEUS
    files[plan.PROMETHEUS] = {it.name: it.read_text("utf-8") for it in sorted(folder.iterdir())}
    mounts[plan.PROMETHEUS] = _mounts(
        plan.PROMETHEUS, contents.PROMETHEUS_FOLDER, files[plan.PROMETHEUS]
    )
    shutil.rmtree(folder)

    definitions = {
        node.container: containerlab.definition(node, options) | {"privileged": True}
        for node in nodes
    }
    for node in routers:
        definitions[node.container]["ports"] = [str(METRICS_PORT)]
    definitions[plan.PROMETHEUS] = {"kind": "linux", "image": options.prometheus_image}
    links = containerlab.links(nodes, Placement(topology, nodes, options))
    lab = containerlab.document(name, definitions, links)

    def resource(kind: str, name: str, version: str = "v1", **fields: Any) -> dict[str, Any]:
        metadata = {"name": name, "namespace": namespace}
        return {"apiVersion": version, "kind": kind, "metadata": metadata, **fields}

    resources = [resource("ConfigMap", f"{node}-files", data=own) for node, own in files.items()]
    deployment: dict[str, Any] = {"filesFromConfigMap": mounts}
    if options.key:
        resources.append(resource("Secret", _SECRET, stringData={"key": options.key}))
        key = {"filePath": f"{plan.MOUNT}/key", "secretName": _SECRET, "secretPath": "key"}
        deployment["filesFromSecret"] = {node.container: [key] for node in routers}
    spec = {
        # By default each node would get a load balancer, which is reachable from outside.
        "expose": {"exposeType": "ClusterIP", "disableAutoExpose": True},
        "deployment": deployment,
        "definition": {"containerlab": contents.as_yaml(lab)},
    }
    resources.append(resource("Topology", name, "c9s.run/v1alpha1", spec=spec))

    file = directory / f"{name}.yaml"
    file.touch(mode=0o600)
    file.write_text(contents.as_yaml(_namespace(namespace), *resources))
    entries = {n.name: contents.describe(n, None, containerlab.interfaces(n)) for n in nodes}
    contents.inventory_of("clabernetes", name, topology, options, entries).write(directory)
    commands = [
        f"docker push {options.image}",
        # Otherwise kubectl keeps a copy of the topology in an annotation of at most 256 KiB.
        f"kubectl apply --server-side --filename {shlex.quote(str(file))}",
        f"kubectl --namespace {namespace} port-forward deployment/{plan.PROMETHEUS} 9090",
    ]
    unreachable = f"the cluster must pull {options.image}; give --image a name in your registry"
    return plan.Export(commands, [] if "/" in options.image else [unreachable])


def _label(name: str) -> str:
    """A DNS label. clabernetes gives each node a service NAME-wire."""
    label = plan.host_name(name.rstrip("_.-"))
    return f"{label}-node" if label.endswith("-wire") else label


def _files(node: plan.Node, options: plan.Options) -> dict[str, str]:
    if not (options.key and node.is_router):
        return containerlab.node_files(node, options, [])
    options = replace(options, key=None, config={**options.config, "key_file": _KEY})
    return containerlab.node_files(node, options, [f"install -m 600 {plan.MOUNT}/key {_KEY}"])


def _mounts(node: str, folder: str, files: Iterable[str]) -> list[dict[str, str]]:
    return [
        {"filePath": f"{folder}/{file}", "configMapName": f"{node}-files", "configMapPath": file}
        for file in files
    ]


def _namespace(name: str) -> Mapping[str, Any]:
    labels = {"pod-security.kubernetes.io/enforce": "privileged"}
    return {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}}
