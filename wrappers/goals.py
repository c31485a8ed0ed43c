"""Goal-conditioned envs, whose steps HER relabels with other goals."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from safe_acrobot.wrappers.add_cost import AddCost
from safe_acrobot.wrappers.lookup import env_attribute, has_env_attribute, wrapper_stack
from safe_acrobot.wrappers.workers import in_each_env

GOAL_KEYS = "achieved_goal", "desired_goal"
TOLERANCE = 1e-3  # of the rewards' size


def _cost_needs_goal(env: gym.Env) -> bool:
    layers = [layer for layer in wrapper_stack(env) if isinstance(layer, AddCost)]
    return any("desired_goal" in layer.keys_read() for layer in layers)


def check_costs_ignore_goal(env: VecEnv) -> None:
    """A relabelled step keeps its costs. Whether that is right shows only in what `AddCost`'s formula reads.

    Call it once before the steps, and then after some.
    """
    if any(in_each_env(env, _cost_needs_goal)):
        raise ValueError(
            "HER cannot relabel these steps: their cost depends on desired_goal, so it would be wrong under another "
            "goal. Train without HER, or limit a cost that does not depend on the goal"
        )


def _can_end(env: gym.Env) -> bool:
    return env.has_wrapper_attr("compute_terminated")


def _each_terminated(env: gym.Env, steps: Sequence[tuple[Any, Any, Any]]) -> list[bool]:
    ends = env.get_wrapper_attr("compute_terminated")
    return [bool(ends(*step)) for step in steps]


class GoalEnv:
    """The rewards and endings that an env would give for other goals. Goals are passed flat."""

    def __init__(self, env: VecEnv) -> None:
        space = env.observation_space
        if not isinstance(space, spaces.Dict) or not all(
            isinstance(space.get(key), spaces.Box | spaces.MultiBinary) for key in GOAL_KEYS
        ):
            raise ValueError(
                f"HER needs Dict observations with arrays under {' and '.join(GOAL_KEYS)}, but they are {space}"
            )
        if not has_env_attribute(env, "compute_reward"):
            raise ValueError(
                "HER needs the env's compute_reward(achieved_goal, desired_goal, info), and it has none"
            )
        if env_attribute(env, "shapes_rewards"):
            raise ValueError(
                "HER computes rewards without a Lagrangian wrapper's penalty: remove the wrapper"
            )
        check_costs_ignore_goal(env)
        self._env = env
        self._space: Any = space["desired_goal"]
        self.can_end = any(in_each_env(env, _can_end))

    def _shaped(self, goals: np.ndarray) -> np.ndarray:
        return goals.reshape(-1, *self._space.shape).astype(self._space.dtype)

    def rewards(self, achieved: np.ndarray, desired: np.ndarray, infos: list[dict[str, Any]]) -> np.ndarray:
        arguments = self._shaped(achieved), self._shaped(desired), np.array(infos)
        return np.asarray(self._env.env_method("compute_reward", *arguments, indices=[0])[0])

    def terminations(
        self, achieved: np.ndarray, desired: np.ndarray, infos: list[dict[str, Any]]
    ) -> np.ndarray:
        """Only if `can_end`. Envs take one step at a time for this."""
        steps = list(zip(self._shaped(achieved), self._shaped(desired), infos, strict=True))
        return np.array(
            in_each_env(self._env, _each_terminated, [steps] + [[]] * (self._env.num_envs - 1))[0]
        )

    def check(
        self, achieved: np.ndarray, desired: np.ndarray, infos: list[dict[str, Any]], rewards: np.ndarray
    ) -> None:
        """Raise unless a real episode can be relabelled. One step may differ, as rounding can move it past a border."""
        check_costs_ignore_goal(self._env)
        computed = self.rewards(achieved, desired, infos)
        allowed = TOLERANCE * np.abs(rewards).max()
        if computed.shape != rewards.shape or np.count_nonzero(abs(computed - rewards) > allowed) > 1:
            raise ValueError(
                "HER cannot relabel these steps: compute_reward, given a batch of the real goals, does not return the "
                "rewards that the agent got. Remove any wrapper that changes rewards or goals, such as VecNormalize"
            )
