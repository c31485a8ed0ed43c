"""Playing a policy on fresh episodes."""

from safe_acrobot.agents.evaluation.evaluation import evaluate

__all__ = ["evaluate"]
