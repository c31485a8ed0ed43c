"""Telling whether a policy is the one that an earlier test played."""

import hashlib
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.policy.snapshots.spec import snapshot

DEPTH = 3  # of attributes, within which a policy of another kind is looked at


def _contents(value: Any, depth: int) -> list[bytes]:
    """Its numbers and text. Generators and other things that change in use are left out."""
    if isinstance(value, torch.nn.Module):
        value = {name: tensor.detach().cpu().double().numpy() for name, tensor in value.state_dict().items()}
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return [value.tobytes()]
    if isinstance(value, int | float | str):
        return [repr(value).encode()]
    if isinstance(value, BaseAlgorithm):
        return [snapshot(value).fingerprint()]
    if isinstance(value, OutputPolicy):
        return [value.weights.tobytes(), *(member.fingerprint() for member in value.members)]
    name = getattr(value, "__qualname__", type(value).__qualname__)
    parts = value if isinstance(value, dict | list | tuple) else getattr(value, "__dict__", ())
    parts = parts.values() if isinstance(parts, dict) else parts if isinstance(parts, list | tuple) else ()
    return [name.encode(), *(item for part in parts if depth for item in _contents(part, depth - 1))]


def fingerprint_of(policy: Any) -> str:
    return hashlib.sha256(b"\0".join(_contents(policy, DEPTH))).hexdigest()
