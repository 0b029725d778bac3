"""The asyncio shell around `protocol`: UDP, netlink, config, control socket, metrics."""

__version__ = "0.3.0"
