"""Choosing the best policy within the limits, and testing it once."""

from safe_acrobot.agents.certificate.certificate import certify

__all__ = ["certify"]
