"""The checks of arguments that all the envs here share."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

RESET_FIRST = 'an episode has ended and autoreset is off: call reset(options={"reset_mask": ended})'
START_FIRST = "call reset() before step(): every env must have been started"


def check_sizes(num_envs: int, most: int, num_threads: int | None) -> None:
    if not (isinstance(num_envs, int | np.integer) and 1 <= num_envs <= most):
        raise ValueError(f"num_envs must be an integer from 1 to {most:,}, not {num_envs!r}")
    if num_threads is not None and not (isinstance(num_threads, int | np.integer) and num_threads >= 1):
        raise ValueError(f"num_threads must be a positive integer or None, not {num_threads!r}")


def reset_mask(options: dict[str, Any], count: int) -> np.ndarray:
    mask = np.asarray(options.get("reset_mask", np.ones(count, bool)))
    if mask.shape != (count,) or mask.dtype != bool:
        raise ValueError(f"reset_mask must be {count} booleans, found {mask.dtype} of shape {mask.shape}")
    return mask


def seeds_of(seed: int | Sequence[int | None] | None, mask: np.ndarray) -> dict[int, int]:
    """The seed of each env in `mask` that gets one. From one integer, env i gets `seed + i`."""
    if seed is None:
        return {}
    seeds = range(seed, seed + len(mask)) if isinstance(seed, int | np.integer) else seed
    if len(seeds) != len(mask):
        raise ValueError(f"seed must be one integer or {len(mask)} of them, found {len(seeds)}")
    return {env: int(value) for env, value in enumerate(seeds) if mask[env] and value is not None}


def checked_horizon(max_episode_steps: int | None) -> int | None:
    steps = None if max_episode_steps == -1 else max_episode_steps
    if steps is not None and not (isinstance(steps, Integral) and steps > 0):
        raise ValueError(f"max_episode_steps must be a positive integer or None, not {steps!r}")
    return steps and int(steps)


def check_options(options: dict[str, Any] | None, *known: str) -> dict[str, Any]:
    for name in options or {}:
        if name not in known:
            raise ValueError(f"unknown reset option {name!r}; the options are {', '.join(known) or 'none'}")
    return options or {}
