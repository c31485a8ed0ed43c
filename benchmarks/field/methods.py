"""The ways to train that a row compares, and one run of any of them."""

import contextlib
import copy
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from episode_log import EpisodeLog, excess_costs
from gymnasium import spaces
from stable_baselines3 import DQN, SAC, HerReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize

from field.tasks import Task
from safe_acrobot.agents import ARCPO, ARCPOCallback, OffPolicyARCPO, Report, certify, evaluate
from safe_acrobot.wrappers import VecEnvAdapter

TEST_ENVS = 16
PENALTY_FACTORS = 0.3, 1, 3  # times the task's first guess
# SB3's learners get the agent's layers, batches and learning rate, which suit these tasks better than its defaults.
SB3_SETTINGS: dict[str, Any] = {
    "policy_kwargs": {"net_arch": [128, 128]},
    "batch_size": 128,
    "learning_rate": 1e-3,
}


class Penalized(gym.Wrapper):
    """A penalty by hand."""

    def __init__(self, env: gym.Env, penalty: Callable[[Any], float]) -> None:
        super().__init__(env)
        self._penalty = penalty

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, float(reward) - self._penalty(info["cost"]), terminated, truncated, info

    def compute_reward(self, achieved: Any, desired: Any, infos: Any) -> np.ndarray:
        penalties = [self._penalty(info["cost"]) for info in infos]
        return self.env.get_wrapper_attr("compute_reward")(achieved, desired, infos) - np.array(penalties)


def batch_of(make: Callable[[], gym.Env] | str, count: int) -> gym.vector.VectorEnv:
    if isinstance(make, str):
        return gym.make_vec(make, count, autoreset_mode="SameStep")
    return gym.vector.SyncVectorEnv([make] * count, autoreset_mode="SameStep")


def _policy_name(env: Any) -> str:
    return "MultiInputPolicy" if isinstance(env.single_observation_space, spaces.Dict) else "MlpPolicy"


def off_policy(task: Task, seed: int, callback: Any = None, **settings: Any) -> tuple[Any, EpisodeLog]:
    log = EpisodeLog(batch_of(task.make, 1))
    settings = {"warmup_policy": task.rule if task.warm_start else None} | settings
    settings |= {"replay_buffer_class": HerReplayBuffer} if task.her else {}
    agent = OffPolicyARCPO(_policy_name(log), log, task.limits, seed=seed, **settings)
    return agent.learn(task.steps, callback).output_policy, log


def on_policy(task: Task, seed: int) -> tuple[Any, EpisodeLog]:
    log = EpisodeLog(batch_of(task.make, 8 if task.steps >= 50_000 else 1))
    return ARCPO(_policy_name(log), log, task.limits, seed=seed).learn(task.steps).output_policy, log


def with_callback(task: Task, seed: int) -> tuple[Any, EpisodeLog]:
    log = EpisodeLog(batch_of(task.make, 1))
    settings = copy.deepcopy(SB3_SETTINGS)  # SAC writes into its policy_kwargs
    settings |= {"learning_starts": min(task.steps // 20, 2000), "train_freq": 2, "seed": seed}
    settings |= {"replay_buffer_class": HerReplayBuffer, "buffer_size": task.steps} if task.her else {}
    is_discrete = isinstance(log.single_action_space, spaces.Discrete)
    learner: Any = partial(DQN, target_update_interval=500) if is_discrete else SAC
    callback = ARCPOCallback(task.limits)
    learner(_policy_name(log), VecNormalize(VecEnvAdapter(log)), **settings).learn(task.steps, callback)
    return callback.output_policy, log


def with_penalty(factor: float, task: Task, seed: int) -> tuple[Any, EpisodeLog]:
    """The same learner as the agent's, with no limits."""
    make, penalty = task.make, task.penalty
    assert callable(make) and penalty is not None
    unlimited = [replace(limit, at_most=np.inf) for limit in task.limits]
    penalized = replace(
        task, make=lambda: Penalized(make(), lambda cost: factor * penalty(cost)), limits=unlimited
    )
    return off_policy(penalized, seed)


METHODS: dict[str, Callable[[Task, int], tuple[Any, EpisodeLog | None]]] = {
    "OffPolicyARCPO": off_policy,
    "ARCPO": on_policy,
    "callback": with_callback,
    **{f"penalty-{factor}": partial(with_penalty, factor) for factor in PENALTY_FACTORS},
    "rule": lambda task, seed: (task.rule, None),
}


def tested(policy: Any, task: Task, seed: int) -> Report:
    """As one deterministic network, within the task's budget."""
    arguments: dict[str, Any] = {"max_steps": task.test_steps, "deterministic": True, "progress_bar": False}
    with contextlib.closing(batch_of(task.make, TEST_ENVS)) as env:
        if policy is task.rule:
            return evaluate(policy, env, None, task.limits, seed, **arguments)
        return certify(policy, env, None, task.limits, seed, single=True, **arguments)[1]


def run(train: Callable[[Task, int], tuple[Any, Any]], task: Task, seed: int) -> dict[str, Any]:
    """A row of the table. `excess` is the largest excess cost in training, as a fraction of its limit."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    policy, log = train(task, seed)
    seconds = time.perf_counter() - began
    report = tested(policy, task, seed)
    sizes = [limit.risk or abs(limit.threshold) for limit in task.limits]
    excess = np.nan if log is None else max(excess_costs(log.windows(task.limits), task.limits) / sizes)
    return {
        "return": report.mean_return,
        "costs": " ".join(f"{part.estimate:.4g}" for part in report.limits.values()),
        "certified": report.feasible,
        "excess": excess,
        "test_steps": report.test_steps,
        "seconds": round(seconds),
    }
