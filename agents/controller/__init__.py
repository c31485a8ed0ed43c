"""From steps to episodes, rounds, multipliers and the members of the output policy."""

from safe_acrobot.agents.controller.controller import Controller
from safe_acrobot.agents.report import LimitWarning

__all__ = ["Controller", "LimitWarning"]
