"""Finding neighbours, talking to them, measuring the links, and noticing when they go."""
