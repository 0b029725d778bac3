"""A topology as a folder that containerlab or Docker Compose can start."""
