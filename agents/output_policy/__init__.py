"""The policy that a run returns."""

from safe_acrobot.agents.output_policy.loading import load_policy
from safe_acrobot.agents.output_policy.mixture import OutputPolicy

__all__ = ["OutputPolicy", "load_policy"]
