"""`routerlab bench`: routerd and other routing daemons under the same traffic and faults.

Only `peers.daemon_named` and `peers.PEERS` are meant for use from outside.
"""
