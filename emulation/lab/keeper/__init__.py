"""The process inside a lab's namespaces that builds its network and serves `Lab` objects.

It is process 1 of the lab's PID namespace. When it ends, however that happens, the kernel ends
every process of the lab, and the network goes with them.
"""
