"""Running a function on each single env of a vector env, in whichever process holds it."""

import random
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv

from safe_acrobot import compat
from safe_acrobot.wrappers.lookup import wrapper_stack
from safe_acrobot.wrappers.taps import is_library_class

ATTRIBUTE = "safe_acrobot_result"


def _in_worker(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, str | None]:
    try:
        return function(compat.env_of_this_worker(), *arguments), None
    except Exception as error:  # it would kill the worker
        return None, f"{type(error).__name__}: {error}"


class _CallOnArrival:
    """Workers offer no way to run a function, so this runs one as it is unpickled, and arrives as its result."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_worker, self._call


def _base_of(env: Any) -> Any:
    return list(wrapper_stack(env))[-1]


def has_workers(env: Any) -> bool:
    return is_library_class(_base_of(env), ("SubprocVecEnv", "AsyncVectorEnv"))


def local_envs(env: Any) -> list[gym.Env]:
    """The single envs of a vector env that keeps them in this process."""
    envs = vars(_base_of(env)).get("envs")
    return list(envs) if isinstance(envs, list | tuple) and all(isinstance(e, gym.Env) for e in envs) else []


def in_each_env(env: Any, function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """Call `function(single_env, ...)` for each env, as `map` would. A native batch has none, and gives []."""
    base = _base_of(env)
    if not has_workers(env):
        return [function(*call) for call in zip(local_envs(env), *arguments, strict=False)]
    calls = [
        _CallOnArrival(function, tuple(each[index] for each in arguments)) for index in range(base.num_envs)
    ]
    if isinstance(base, AsyncVectorEnv):
        base.set_attr(ATTRIBUTE, calls)
    else:
        for index, call in enumerate(calls):
            base.set_attr(ATTRIBUTE, call, indices=[index])
    results, errors = zip(*base.get_attr(ATTRIBUTE), strict=True)
    if error := next(filter(None, errors), None):
        raise ValueError(f"the env in a worker process cannot be checked: {error}")
    return list(results)


def _seed_this_process(_: gym.Env, seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)


def seed_workers(env: Any, rng: np.random.Generator) -> None:
    """Forked workers start with the same global generators, so an env that uses those would repeat in each."""
    if has_workers(env):
        in_each_env(env, _seed_this_process, rng.integers(2**32, size=env.num_envs).tolist())
