"""Reachability and next hops, for each destination."""
