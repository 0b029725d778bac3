"""A topology as a folder that containerlab, clabernetes, Compose, Kathará or netlab starts."""
