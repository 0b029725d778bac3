"""Measuring a link, as a one-way pipeline: observe, classify, capacity, estimate.

`probing` and `responder` are the two ends of the measurements that feed it.
docs/algorithms/links.md explains the whole.
"""
