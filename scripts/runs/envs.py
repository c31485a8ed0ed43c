"""The envs that a run's settings name."""

import atexit
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterable
from functools import partial
from typing import Any

import gymnasium as gym

from safe_acrobot.agents.constraints.limits import Limits, limits_for, max_costs_in_order
from safe_acrobot.scripts.runs.config import RunConfig
from safe_acrobot.wrappers.costs import cost_reader

# At least, under a budget: envs step together, so each must have room for many episodes.
STEPS_PER_ENV = 10_000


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


def drawn_limits(config: RunConfig) -> dict[str, Any]:
    """The keyword with which the Acrobot draws a run's own limits, if they are on plain sums."""
    plain = isinstance(config.limits, list) and Limits(config.limits).plain
    return {"cost_limits": config.limits} if plain and is_native(config) else {}


def _in_worker(config: RunConfig, spec: gym.envs.registration.EnvSpec | None) -> gym.Env:
    if multiprocessing.parent_process():
        # A terminal or a job scheduler signals every process. The run saves, and then closes this one.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: None)  # unlike SIG_IGN, a simulator does not inherit it
    if spec:
        gym.registry.setdefault(spec.id, spec)
    return make_single(config)


def make_vector(config: RunConfig, count: int) -> Any:
    if config.env_workers:
        makers = [partial(_in_worker, config, gym.registry.get(config.env))] * count
        same_step = gym.vector.AutoresetMode.SAME_STEP
        envs = gym.vector.AsyncVectorEnv(
            makers, shared_memory=False, context="spawn", autoreset_mode=same_step
        )
        for process in envs.processes:  # if they are left open, Python would send them SIGTERM and wait
            atexit.register(process.kill)
        return envs
    if is_native(config):
        return gym.make_vec(config.env, count, **{"num_threads": config.threads, **config.env_kwargs})
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv([lambda: make_single(config)] * count)


def make_for_evaluation(config: RunConfig, episodes: int, max_steps: int | None = None) -> Any:
    """Members play a few episodes each, so a large batch would mostly idle. A simulator may allow few copies."""
    if max_steps:
        episodes = min(episodes, max(1, max_steps // STEPS_PER_ENV))  # so that the batch is no larger
    if is_native(config) and not config.env_workers:
        count = min(max(episodes // 16, 16), 256)
    else:
        count = config.env_workers or (8 if config.num_envs == "auto" else min(config.num_envs, 8))
    return make_vector(config, min(count, episodes))


def check_costs(config: RunConfig) -> None:
    """One step of one env, so that a wrong id, cost key or number of limits fails before a folder is made."""
    with make_single(config) as env:
        limits = limits_for(env, config.cost_limits)
        reader = cost_reader(env, config.cost_key, limits)
        env.reset(seed=0)
        env.action_space.seed(0)
        reader.read(env.step(env.action_space.sample())[-1])
        Limits.arranged(limits, reader)
        max_costs_in_order(config.max_cost, reader)


def check_some(configs: Iterable[RunConfig]) -> None:
    """A sweep carries on past a run that fails, but is refused if none of its envs works."""
    faults = []
    for config in {
        repr((c.env, c.env_kwargs, c.limits, c.max_cost, c.cost_key)): c for c in configs
    }.values():
        try:
            return check_costs(config)
        except ValueError as error:
            faults.append(error)
        except Exception:  # the env's own fault, which its runs will report
            return
    raise faults[0]
