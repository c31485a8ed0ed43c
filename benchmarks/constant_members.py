"""Members whose network ignores its one input, for output policies whose true costs are known."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy

from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.policy.snapshots.spec import PolicySpec


def spec_of(observation_space: spaces.Space, action_space: spaces.Space) -> PolicySpec:
    return PolicySpec(observation_space, action_space, ActorCriticPolicy, {"net_arch": []})


def member_of(outputs: Sequence[float] | np.ndarray, log_std: float | None = None, **fields: Any) -> Member:
    """The `outputs` are logits, or with a `log_std` a Gaussian's means."""
    bias = torch.tensor(outputs, dtype=torch.float32)
    tensors = {"action_net.weight": torch.zeros(len(bias), 1), "action_net.bias": bias}
    if log_std is not None:
        tensors["log_std"] = torch.full_like(bias, log_std)
    return Member(tensors=tensors, **fields)
