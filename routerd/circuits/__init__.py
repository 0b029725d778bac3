"""Circuits in the daemon: the kernel's rules and classes, control commands, and the client."""
