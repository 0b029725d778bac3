"""What `sweep`, `bench` and `reproduce` share: workers, progress, `--set`, and a run's inputs."""
