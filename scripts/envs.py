"""The envs that a run's settings name."""

import os
import sys
from collections.abc import Iterable
from typing import Any

import gymnasium as gym

from safe_acrobot.scripts.config import RunConfig
from safe_acrobot.wrappers.costs import cost_reader, limits_for


def named_module(env_id: str) -> str | None:
    """The module, other than ours, that making this env would import."""
    module, colon, _ = env_id.partition(":")
    return module if colon and module != "safe_acrobot" else None


def make_single(config: RunConfig, **extra: Any) -> gym.Env:
    if named_module(config.env) and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # as `python -m` has it
    try:
        return gym.make(config.env, **{**config.env_kwargs, **extra})
    except (gym.error.Error, ImportError, TypeError, AssertionError) as error:
        reason = str(error).partition(" was raised from")[0]
        raise ValueError(f"cannot make the env {config.env!r}: {reason}") from error


def is_native(config: RunConfig) -> bool:
    """Another env's vector form may lack the wrappers that add its cost, so only ours are used."""
    with make_single(config) as env:
        spec = env.spec
    return str(spec and spec.vector_entry_point).startswith("safe_acrobot.")


def make_vector(config: RunConfig, count: int) -> Any:
    if is_native(config):
        return gym.make_vec(config.env, count, **{"num_threads": config.threads, **config.env_kwargs})
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv([lambda: make_single(config)] * count)


def make_for_evaluation(config: RunConfig, episodes: int) -> Any:
    """Members are played in turn, a few episodes each, so a large batch would mostly sit idle."""
    return make_vector(config, min(min(max(episodes // 16, 64), 256) if is_native(config) else 8, episodes))


def check_costs(config: RunConfig) -> None:
    """One step of one env, so that a wrong id, cost key or number of limits fails before a folder is made."""
    with make_single(config) as env:
        limits = limits_for(env, config.cost_limits)
        reader = cost_reader(env, config.cost_key, limits)
        env.reset(seed=0)
        env.action_space.seed(0)
        reader.read(env.step(env.action_space.sample())[-1])
        reader.arrange(limits, "cost_limits")


def check_some(configs: Iterable[RunConfig]) -> None:
    """A sweep carries on past a run that fails, but is refused if none of its envs works."""
    faults = []
    for config in {repr((c.env, c.env_kwargs, c.limits, c.cost_key)): c for c in configs}.values():
        try:
            return check_costs(config)
        except ValueError as error:
            faults.append(error)
        except Exception:  # the env's own fault, which its runs will report
            return
    raise faults[0]
