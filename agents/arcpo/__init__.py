"""The paper's own agent."""

from safe_acrobot.agents.arcpo.arcpo import ARCPO

__all__ = ["ARCPO"]
