"""Stepping and resetting Gymnasium's vector envs without what their bookkeeping would lose."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from safe_acrobot import compat
from safe_acrobot.wrappers.lookup import wrapper_stack

EPISODE_STATISTICS = "episode_start_times", "episode_returns", "episode_lengths", "prev_dones"
RUNNING_STATE = {  # what each wrapper holds for each env, and may clear for all of them on any reset
    gym.wrappers.vector.RecordEpisodeStatistics: EPISODE_STATISTICS,
    gym.wrappers.vector.NormalizeReward: ("accumulated_reward",),
}


def autoreset_mode(env: VectorEnv) -> AutoresetMode:
    # The attribute comes first: Gymnasium's own vector envs may share one metadata dict between instances.
    mode = getattr(env.unwrapped, "autoreset_mode", None)
    return AutoresetMode(mode or env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))


def check_batched_infos(env: VectorEnv) -> None:
    if any(isinstance(layer, gym.wrappers.vector.DictInfoToList) for layer in wrapper_stack(env)):
        raise TypeError(
            "this needs a vector env's infos as a dict: make DictInfoToList the outermost wrapper"
        )


def base_vector_env(env: Any) -> SyncVectorEnv | AsyncVectorEnv | None:
    """The Sync or Async vector env under `env`, if there is one: those build batches from single infos."""
    return next(
        (layer for layer in wrapper_stack(env) if isinstance(layer, SyncVectorEnv | AsyncVectorEnv)), None
    )


def step(env: VectorEnv, base_env: SyncVectorEnv | AsyncVectorEnv | None, actions: Any) -> tuple[Any, ...]:
    """`env.step`, with no cost rounded in the infos. `base_env` is the `base_vector_env` of `env`."""
    if base_env is None:
        return env.step(actions)
    with compat.widened_infos(base_env):
        return env.step(actions)


def reset_some(env: VectorEnv, mask: np.ndarray) -> tuple[Any, dict[str, Any]]:
    """The observations and infos after a reset of `mask`. The vector env takes the mask from the wrappers above it."""
    held = [
        (layer, name, np.array(getattr(layer, name)))
        for layer in wrapper_stack(env)
        for kind, names in RUNNING_STATE.items()
        if isinstance(layer, kind)
        for name in names
    ]
    result = env.reset(options={"reset_mask": mask.copy()})
    for layer, name, before in held:
        getattr(layer, name)[~mask] = before[~mask]
    return result
