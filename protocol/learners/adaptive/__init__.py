"""The default learner. docs/algorithms/adaptive.md explains it.

`prices` says what a link costs, `quotes` what a path costs, and `shares` moves traffic towards the
cheapest. `flows` finds the large flows, and `placement` gives each a path. `learner` joins them.
"""

from protocol.learners.adaptive.learner import Adaptive

__all__ = ["Adaptive"]
