"""From steps to episodes, rounds, multipliers and the members of the output policy."""

from safe_acrobot.agents.controller.controller import LagrangeController
from safe_acrobot.agents.report import LimitWarning

Controller = LagrangeController  # the name under which it was released

__all__ = ["Controller", "LagrangeController", "LimitWarning"]
