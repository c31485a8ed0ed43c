"""From steps to episodes, rounds, multipliers and the members of the output policy."""

from safe_acrobot.agents.controller.alerts import LimitWarning
from safe_acrobot.agents.controller.controller import Controller

__all__ = ["Controller", "LimitWarning"]
