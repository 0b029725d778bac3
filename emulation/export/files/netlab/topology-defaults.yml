# routerd as a netlab daemon. It goes beside a topology file, together with templates/.
daemons.routerd:
  description: routerd, which learns weighted multipath routes
  role: router
  daemon_config:
    routerd: /etc/routerd/routerd.toml
  group_vars:
    routerd_algorithm: adaptive
  features.initial:
    ipv4.unnumbered: false  # netlab would add a route to each peer, which hides the learned one
    ipv6.lla: true
    reload: false
    roles: [router]
  clab:
    image: routerd
    node.cmd: run --config /etc/routerd/routerd.toml
    group_vars.netlab_show_command: [routerd, "show $@"]
    features.initial.roles: [router]
  libvirt.image:

# A link's rate in bit/s, queue in packets, delay in microseconds and loss in percent.
attributes.link.shape:
  rate: {type: int, min_value: 1, _required: true}
  queue: {type: int, min_value: 1}
  delay: {type: int, min_value: 0}
  loss: {type: float, min_value: 0, max_value: 100}
  unshaped: bool
  offloads: bool

attributes.node.routerd_config: str  # a whole routerd.toml, in place of the generated one
attributes.node.routerd_setup: list  # commands to run in the node once its links are there
providers.clab.attributes.node._keys.entrypoint: str  # hosts run no daemon
