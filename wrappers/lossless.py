"""Stepping and resetting Gymnasium's vector envs without what their bookkeeping would lose."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from safe_acrobot.wrappers.lookup import layers

EPISODE_STATISTICS = "episode_start_times", "episode_returns", "episode_lengths", "prev_dones"
RUNNING_STATE = {  # what each wrapper holds for each env, and may clear for all of them on any reset
    gym.wrappers.vector.RecordEpisodeStatistics: EPISODE_STATISTICS,
    gym.wrappers.vector.NormalizeReward: ("accumulated_reward",),
}


def batcher_of(env: Any) -> Any:
    """The Sync or Async vector env under `env`, if there is one: those build batches from single infos."""
    return next((layer for layer in layers(env) if isinstance(layer, SyncVectorEnv | AsyncVectorEnv)), None)


def _add_info(batcher: Any, batch: dict[str, Any], info: dict[str, Any], env: int) -> dict[str, Any]:
    for key, value in info.items():
        held = batch.get(key)
        if isinstance(held, np.ndarray) and held.dtype.kind in "biuf" and held.dtype != np.float64:
            own = (
                np.asarray(value).dtype if isinstance(value, int | float | np.generic | np.ndarray) else None
            )
            batch[key] = held.astype(object if own is None else np.result_type(held.dtype, own), copy=False)
    return type(batcher)._add_info(batcher, batch, info, env)


def step(env: VectorEnv, batcher: Any, actions: Any) -> Any:
    """`env.step`. Gymnasium casts each key to its first env's type, which makes 0.5 into 0; this widens it."""
    if batcher is None or "_add_info" in vars(batcher):
        return env.step(actions)
    batcher._add_info = partial(_add_info, batcher)
    try:
        return env.step(actions)
    finally:
        del batcher._add_info


def reset_some(env: VectorEnv, mask: np.ndarray) -> Any:
    """The observations after a reset of `mask`. The vector env takes the mask from the wrappers above it."""
    held = [
        (layer, name, np.array(getattr(layer, name)))
        for layer in layers(env)
        for kind, names in RUNNING_STATE.items()
        if isinstance(layer, kind)
        for name in names
    ]
    observations = env.reset(options={"reset_mask": mask.copy()})[0]
    for layer, name, before in held:
        getattr(layer, name)[~mask] = before[~mask]
    return observations
