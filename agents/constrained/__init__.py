"""What `ARCPO` and `ARCPOCallback` share."""

from safe_acrobot.agents.constrained.constrained import ConstrainedMixin

__all__ = ["ConstrainedMixin"]
