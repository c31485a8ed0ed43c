"""One way to step any env in a batch, with the env's own rewards and costs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnv,
    VecMonitor,
    VecNormalize,
    unwrap_vec_normalize,
)

from safe_acrobot.wrappers.adapter import AnyEnv, VecEnvAdapter
from safe_acrobot.wrappers.batches import Observations, copied, row, stacked
from safe_acrobot.wrappers.costs import RESET_STEP, CostReader
from safe_acrobot.wrappers.lookup import env_attribute, wrapper_stack
from safe_acrobot.wrappers.steps import CheckedStep, StepChecker

PLAIN_VEC_ENVS = DummyVecEnv, SubprocVecEnv


def as_vec_env(env: AnyEnv) -> VecEnv:
    if isinstance(env, VecEnv):
        return env
    if isinstance(env, gym.vector.VectorEnv):
        return VecEnvAdapter(env)
    if isinstance(env, gym.Env):
        return DummyVecEnv([lambda: env])
    raise TypeError(f"expected a Gymnasium env, a Gymnasium vector env or an SB3 VecEnv, found {env!r}")


def first_reset(env: VecEnv, user_seed: int | None, reset: Callable[[], Any]) -> Any:
    """Call `reset` for an env with a large seed that was derived from the user's, or failing that with the user's.

    Some envs take only small seeds, such as the number of a scenario.
    """
    try:
        return reset()
    except (EOFError, ConnectionError) as error:
        raise ValueError(
            f"a worker of the env died in its first reset, with a large seed that was derived from "
            f"seed={user_seed}. If the env takes only small seeds, seed it yourself and pass seed=None"
        ) from error
    except Exception:  # if the seed was not the cause, the same error comes again
        env.seed(user_seed)
        return reset()


def stepped_in(infos: Sequence[dict[str, Any]]) -> np.ndarray:
    """Which envs took a real step, from an SB3 VecEnv's infos."""
    return np.array([RESET_STEP not in info for info in infos])


class Step(NamedTuple):
    observations: Observations
    rewards: np.ndarray  # (N,), for the learner: without a penalty or VecNormalize's scale
    dones: np.ndarray
    checked: CheckedStep
    truncated: np.ndarray | None  # the indices of envs that were truncated, if any were
    last_observations: Callable[[np.ndarray], Observations]  # of some envs that are done; None if unknown
    infos: Callable[[], list[dict[str, Any]]]  # as SB3 has them, built on demand


def _terminal_observations(infos: Sequence[dict[str, Any]], envs: np.ndarray) -> Observations:
    found = [infos[env].get("terminal_observation") for env in envs.tolist()]
    return None if any(each is None for each in found) else stacked(found)


def _final_rows(final_observations: Observations, envs: np.ndarray) -> Observations:
    rows = row(final_observations, envs)
    return stacked(list(rows)) if getattr(rows, "dtype", None) == np.dtype(object) else rows


class CostVecEnv:
    """Steps any env, and returns its rewards and costs as arrays. A Gymnasium vector env needs no loop over envs.

    :param env: The whole stack.
    :param checker: It watches that stack.
    """

    def __init__(self, env: VecEnv, checker: StepChecker) -> None:
        self.env = env
        self.checker = checker
        self.reader = checker.reader
        self._reward_reader = CostReader("unshaped_reward") if env_attribute(env, "shapes_rewards") else None
        self._normalizer = unwrap_vec_normalize(self.env)

    @property
    def can_reset_some(self) -> bool:
        """Whether `reset_some` works: the vector env must allow it, and no wrapper may keep a history."""
        *wrappers, base = (layer for layer in wrapper_stack(self.env) if isinstance(layer, VecEnv))
        resettable = base.partial_reset if isinstance(base, VecEnvAdapter) else type(base) in PLAIN_VEC_ENVS
        if env_attribute(base, "allow_early_resets") is False:  # SB3's Monitor can forbid it
            return False
        return bool(resettable) and all(type(wrapper) in (VecNormalize, VecMonitor) for wrapper in wrappers)

    def reset_some(self, mask: np.ndarray, observations: Observations) -> Any:
        """Start new episodes in the envs of `mask`, and return a copy of `observations` with their first."""
        *wrappers, base = (layer for layer in wrapper_stack(self.env) if isinstance(layer, VecEnv))
        envs = np.flatnonzero(mask)
        if isinstance(base, VecEnvAdapter):
            first = row(base.reset_some(mask), envs)
        else:
            first = stacked(
                [observation for observation, _ in base.env_method("reset", indices=envs.tolist())]
            )
        for wrapper in reversed(wrappers):
            if isinstance(wrapper, VecNormalize):
                first = wrapper.normalize_obs(first)
                wrapper.returns[envs] = 0
            elif isinstance(wrapper, VecMonitor):
                wrapper.episode_returns[envs] = 0
                wrapper.episode_lengths[envs] = 0
        self.checker.note_reset(envs)
        observations = copied(observations)
        for key in observations if isinstance(observations, dict) else [...]:
            observations[key][envs] = first[key]
        return observations

    def step(self, actions: np.ndarray) -> Step:
        actions = actions.copy()  # some envs rescale them in place
        if isinstance(self.env, VecEnvAdapter):
            return self._step_batch(self.env, actions)
        observations, rewards, dones, infos = self.env.step(actions)
        dones = np.array(dones, bool)  # copies, since a hand-written VecEnv may write each step over the last
        if self._reward_reader:
            rewards = self._reward_reader.read_each(infos)[:, 0]
        else:
            rewards = self._normalizer.get_original_reward() if self._normalizer else np.array(rewards)
        truncated = [
            env
            for env in np.flatnonzero(dones).tolist()
            if infos[env].get("TimeLimit.truncated") and "terminal_observation" in infos[env]
        ]
        return Step(
            copied(observations),
            rewards,
            dones,
            self.checker.checked(rewards, self.reader.read_each(infos), dones, stepped_in(infos), infos),
            np.array(truncated) if truncated else None,
            partial(_terminal_observations, infos),
            lambda: infos,
        )

    def _step_batch(self, env: VecEnvAdapter, actions: np.ndarray) -> Step:
        step = env.step_batch(actions)
        rewards = step.rewards
        truncated = None
        if self._reward_reader:
            rewards = self._reward_reader.read_batch(step.infos, step.stepped)[:, 0]
        if step.final_observations is not None and (step.dones & ~step.terminated).any():
            truncated = np.flatnonzero(step.dones & ~step.terminated)
        costs = self.reader.read_batch(step.infos, step.stepped)
        return Step(
            step.observations,
            rewards,
            step.dones,
            self.checker.checked(rewards, costs, step.dones, step.stepped, step.infos),
            truncated,
            partial(_final_rows, step.final_observations),
            partial(env.infos_of, step),
        )
