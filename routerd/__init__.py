"""The asyncio shell around `protocol`: UDP, netlink, config, control socket, metrics."""
