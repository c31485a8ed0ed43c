"""The policy that a run returns."""

from safe_acrobot.agents.output_policy.output_policy import OutputPolicy, load_policy

__all__ = ["OutputPolicy", "load_policy"]
