"""Playing a policy on fresh episodes."""

from safe_acrobot.agents.evaluation.comparison import evaluate

__all__ = ["evaluate"]
