"""The agent for slow simulators: soft actor-critic with a critic for each cost."""

from safe_acrobot.agents.off_policy.agent import OffPolicyARCPO

__all__ = ["OffPolicyARCPO"]
