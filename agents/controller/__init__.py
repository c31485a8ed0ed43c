"""From steps to episodes, rounds, multipliers and the members of the output policy."""

from safe_acrobot.agents.controller.controller import LagrangeController

__all__ = ["LagrangeController"]
