"""AR-CPO for any SB3 algorithm."""

from safe_acrobot.agents.callback.callback import ARCPOCallback

__all__ = ["ARCPOCallback"]
