"""What `ARCPO` and `ARCPOCallback` share."""

from safe_acrobot.agents.constrained.constrained import Constrained

__all__ = ["Constrained"]
