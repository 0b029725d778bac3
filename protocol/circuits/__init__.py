"""Reserved circuits: signalling, admission and the choice of a path. `manager` is the way in."""
