"""Seeding the global generators of the processes that step an env.

Forked workers all start with the same ones, so an env that calls `np.random` plays the same episodes in each.
"""

import random
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv
from stable_baselines3.common.vec_env import SubprocVecEnv

from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.lookup import wrapper_stack

ATTRIBUTE = "global_generator_seed"


def _seed_this_process(seed: int) -> int:
    random.seed(seed)
    np.random.seed(seed)
    return seed


class _SeedOnArrival:
    """Workers offer no way to run a function, so this runs one as it is unpickled, and arrives as its seed."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def __reduce__(self) -> tuple[Any, ...]:
        return _seed_this_process, (self.seed,)


def seed_workers(env: AnyEnv, rng: np.random.Generator) -> None:
    """Give each worker of a SubprocVecEnv or an AsyncVectorEnv a seed of its own. Other envs have no workers."""
    base = list(wrapper_stack(env))[-1]
    if not isinstance(base, SubprocVecEnv | AsyncVectorEnv):
        return
    seeds = [_SeedOnArrival(seed) for seed in rng.integers(2**32, size=base.num_envs).tolist()]
    if isinstance(base, AsyncVectorEnv):
        base.set_attr(ATTRIBUTE, seeds)
    else:
        for index, seed in enumerate(seeds):
            base.set_attr(ATTRIBUTE, seed, indices=[index])
