"""The env of a set-up, and its wrappers."""

import copy
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from conformance.combinations import ACTION_SPACES, OBSERVATION_SPACES, Combination
from safe_acrobot.wrappers import LagrangianReward, VecEnvAdapter, VecLagrangianReward

NAMES = "wear", "heat"  # in the env's order
N_ENVS = 3
FORBIDDEN_COST = 50


class Machine(gym.Env):
    """Episodes of 2 to 5 steps. Both costs depend on the action and the observation, and differ in size.

    :param combination: Gives the spaces, and the form of the costs.
    :param reverse: Whether named costs come in the other order, as they may after a change to the env.
    """

    def __init__(self, combination: Combination, reverse: bool) -> None:
        self.observation_space = copy.deepcopy(OBSERVATION_SPACES[combination.observations])
        self.action_space = copy.deepcopy(ACTION_SPACES[combination.actions])
        self.form = combination.costs
        self.masked = combination.algorithm == "MaskablePPO"
        self.order = NAMES[::-1] if reverse and self.form != "vector" else NAMES
        if self.form == "vector with cost_names":
            self.cost_names = self.order

    def _observe(self) -> Any:
        self.observation = self.observation_space.sample()
        space: Any = self.observation_space
        first = self.observation["level"] if isinstance(space, spaces.Dict) else self.observation
        self.high = np.ravel(first)[0] > (100 if np.ravel(first)[0] > 50 else 0)
        return self.observation

    def action_masks(self) -> np.ndarray:
        """The first choice's first option is forbidden while the observation is high."""
        space: Any = self.action_space
        size = 4 if isinstance(space, spaces.MultiBinary) else np.sum(getattr(space, "nvec", 3))
        return np.arange(size) >= int(self.high)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        self.steps_left = int(self.np_random.integers(2, 6))
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        push = float(np.ravel(action)[0])
        truth = {
            "wear": 1.0 + ((push > 0.5) == self.high),
            "heat": 10 + push + 0.5 * float(np.ravel(action)[-1]),
        }
        if self.masked and self.high and push == 0:
            truth["wear"] += FORBIDDEN_COST
        costs = {name: truth[name] for name in self.order}
        info: dict[str, Any] = {"truth": np.array([truth[name] for name in NAMES])}
        if self.form == "two keys":
            info |= costs
        else:
            info["cost"] = costs if self.form == "dict" else np.array(list(costs.values()))
        self.steps_left -= 1
        return self._observe(), push, self.steps_left == 0, False, info


def cost_key(combination: Combination) -> Any:
    return list(NAMES) if combination.costs == "two keys" else "cost"


def single_env(combination: Combination, reverse: bool = False) -> gym.Env:
    env = Machine(combination, reverse)
    wrappers: dict[str, Any] = {
        "none": lambda env: env,
        "Monitor": Monitor,
        "LagrangianReward": partial(LagrangianReward, cost_key=cost_key(combination)),
        "TimeLimit": partial(gym.wrappers.TimeLimit, max_episode_steps=3),
        "NormalizeObservation": gym.wrappers.NormalizeObservation,
        "FrameStackObservation": partial(gym.wrappers.FrameStackObservation, stack_size=2),
    }
    return wrappers[combination.env_wrapper](env)


def wrapped(env: vec_env.VecEnv, combination: Combination, names: tuple[str, ...]) -> vec_env.VecEnv:
    """With those of SB3's wrappers that are named."""
    keys = ["level"] if combination.observations == "dict" else None
    wrappers: dict[str, Any] = {
        "VecMonitor": vec_env.VecMonitor,
        "VecNormalize": partial(vec_env.VecNormalize, norm_obs_keys=keys, clip_obs=1.5),
        "VecFrameStack": partial(vec_env.VecFrameStack, n_stack=2),
        "VecLagrangianReward": partial(VecLagrangianReward, cost_key=cost_key(combination)),
    }
    for name in names:
        env = wrappers.get(name, lambda env: env)(env)
    return env


def make_env(combination: Combination, reverse: bool = False) -> Any:
    """The whole stack, as it is given to training and to a test."""
    make = partial(single_env, combination, reverse)
    kind, _, mode = combination.vector_env.partition(" ")
    if kind == "single" and not combination.vec_wrappers:
        return make()
    env: Any
    if kind == "SubprocVecEnv":
        env = vec_env.SubprocVecEnv([make] * N_ENVS, start_method="fork")
    elif not mode:
        env = vec_env.DummyVecEnv([make] * (1 if kind == "single" else N_ENVS))
    else:
        batch = SyncVectorEnv if kind == "sync" else partial(AsyncVectorEnv, context="fork")
        env = batch([make] * N_ENVS, autoreset_mode=AutoresetMode(mode))
        for name in combination.vec_wrappers:
            if name.startswith("vector "):
                env = getattr(gym.wrappers.vector, name.removeprefix("vector "))(env)
        env = VecEnvAdapter(env)
    return wrapped(env, combination, combination.vec_wrappers)


def deployment_env(combination: Combination, normalized: bool) -> vec_env.VecEnv:
    """One new env with only the wrappers that change observations, and VecNormalize only if asked for."""

    def make() -> gym.Env:
        env = single_env(combination)
        is_normalized = "vector NormalizeObservation" in combination.vec_wrappers
        return gym.wrappers.NormalizeObservation(env) if is_normalized else env

    kept = ("VecFrameStack", "VecNormalize") if normalized else ("VecFrameStack",)
    return wrapped(
        vec_env.DummyVecEnv([make]), combination, tuple(n for n in combination.vec_wrappers if n in kept)
    )
