"""Choosing the best policy within the limits, and testing it once."""

from safe_acrobot.agents.certificate.certificate import certify
from safe_acrobot.agents.certificate.curve import Tradeoff, tradeoff

__all__ = ["Tradeoff", "certify", "tradeoff"]
