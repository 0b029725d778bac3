"""What the daemon reads from Linux and writes to it."""
