"""Checking what a user passes to `predict`."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import maybe_transpose


def as_batch(observation: Any, space: spaces.Space) -> tuple[Any, int, bool]:
    """Observations as a batch, its size, and whether they came as a single one."""
    if isinstance(space, spaces.Dict):
        parts = {key: as_batch(observation[key], part) for key, part in space.spaces.items()}
        _, size, single = next(iter(parts.values()))
        return {key: part[0] for key, part in parts.items()}, size, single
    if isinstance(observation, tuple) and len(observation) == 2 and isinstance(observation[1], dict):
        raise ValueError("predict takes an observation, not the (observation, info) that reset returns")
    array = maybe_transpose(np.asarray(observation), space)
    if space.shape not in (array.shape, array.shape[1:]):
        raise ValueError(
            f"expected an observation of shape {space.shape} or a batch of them, found {array.shape}"
        )
    single = array.shape == space.shape
    return (array[None], 1, True) if single else (array, len(array), False)
