"""A lab of containers that someone else deployed from an export, and that routerlab has joined.

It has no keeper. Each `Lab` object starts an agent in the containers that it needs, with
`docker exec` or `podman exec`, and the faults are on record in the lab's directory.
"""
