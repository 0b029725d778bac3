"""Playing a scenario on the simulator, with the same results as from a lab."""
