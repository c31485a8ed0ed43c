"""One way to step any env in a batch, with the env's own rewards and costs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

from safe_acrobot.wrappers.adapter import VecEnvAdapter, row
from safe_acrobot.wrappers.costs import CostReader
from safe_acrobot.wrappers.lookup import env_attribute


def as_vec_env(env: Any) -> VecEnv:
    if isinstance(env, VecEnv):
        return env
    if isinstance(env, gym.vector.VectorEnv):
        return VecEnvAdapter(env)
    if isinstance(env, gym.Env):
        return DummyVecEnv([lambda: env])
    raise TypeError(f"expected a Gymnasium env, a Gymnasium vector env or an SB3 VecEnv, found {env!r}")


def stacked(observations: list[Any]) -> Any:
    if isinstance(observations[0], dict):
        return {key: np.stack([each[key] for each in observations]) for key in observations[0]}
    return np.stack(observations)


def joined(batches: list[Any]) -> Any:
    if isinstance(batches[0], dict):
        return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
    return np.concatenate(batches)


class Step(NamedTuple):
    observations: Any
    rewards: np.ndarray  # (N,), neither shaped nor normalised
    costs: np.ndarray  # (N, K)
    ended: np.ndarray
    cut_short: np.ndarray | None  # the indices of envs that were truncated, if any were
    final_observations: Any  # theirs
    infos: Callable[[], list[dict[str, Any]]]  # as SB3 has them, built on demand


class Stepper:
    """On a Gymnasium vector env it runs no Python loop over envs."""

    def __init__(self, env: Any, reader: CostReader) -> None:
        self.env, self.reader = as_vec_env(env), reader
        self._own_reward = CostReader("unshaped_reward") if env_attribute(env, "shapes_rewards") else None
        self._normalizer = unwrap_vec_normalize(self.env)

    def step(self, actions: np.ndarray) -> Step:
        if isinstance(self.env, VecEnvAdapter):
            return self._step_batch(self.env, actions)
        observations, rewards, ended, infos = self.env.step(actions)
        if self._own_reward:
            rewards = self._own_reward.read_each(infos)[:, 0]
        elif self._normalizer:
            rewards = self._normalizer.get_original_reward()
        cut = [env for env in np.flatnonzero(ended).tolist() if infos[env].get("TimeLimit.truncated")]
        final = stacked([infos[env]["terminal_observation"] for env in cut]) if cut else None
        costs = self.reader.read_each(infos)
        return Step(observations, rewards, costs, ended, np.array(cut) if cut else None, final, lambda: infos)

    def _step_batch(self, env: VecEnvAdapter, actions: np.ndarray) -> Step:
        step = env.step_batch(actions)
        rewards, cut, final = step.rewards, None, None
        if self._own_reward:
            rewards = self._own_reward.read_batch(step.infos, step.stepped)[:, 0]
        if step.final_observations is not None and (truncated := step.ended & ~step.terminated).any():
            cut = np.flatnonzero(truncated)
            final = row(step.final_observations, cut)
            if getattr(final, "dtype", None) == np.dtype(object):
                final = stacked(list(final))
        costs = self.reader.read_batch(step.infos, step.stepped)
        return Step(step.observations, rewards, costs, step.ended, cut, final, partial(env.infos_of, step))
