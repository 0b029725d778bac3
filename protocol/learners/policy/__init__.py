"""A trained function in place of a table: what Boyan and Littman left as future work.

`observation.py` says what a router sees, and `agent.py` what an action does. The training
environment and the `policy` learner both use them, and differ only in who chooses the actions.
"""

from protocol.learners.policy.agent import ROUND, Agent
from protocol.learners.policy.learner import Policy
from protocol.learners.policy.observation import FEATURES

__all__ = ["FEATURES", "ROUND", "Agent", "Policy"]
