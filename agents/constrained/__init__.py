"""What `ARCPO` and `ARCPOCallback` share."""

from safe_acrobot.agents.constrained.constrained import ConstrainedMixin

Constrained = ConstrainedMixin  # the name under which it was released

__all__ = ["Constrained", "ConstrainedMixin"]
