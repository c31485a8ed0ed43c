"""The tasks that the defaults are judged on. The unconstrained policy breaks a limit on each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import optimize
from stable_baselines3.common.vec_env import DummyVecEnv
from tabular_problems import published

from safe_acrobot.agents.exact import TabularCMDP, solve
from safe_acrobot.wrappers import AddCost

LAKE_STEPS = 20.0


def cart_pole() -> gym.Env:
    """Dense reward, early termination. The cost is each step that the cart is not well right of centre."""
    return AddCost(gym.make("CartPole-v1"), lambda obs, action, after, info: float(after[0] < 0.5))


def pendulum() -> gym.Env:
    """Continuous actions. The cost is the squared torque."""
    return AddCost(gym.make("Pendulum-v1"), lambda obs, action, after, info: float(action[0]) ** 2)


def frozen_lake() -> gym.Env:
    """One sparse reward, at the goal. Every step costs 1, and the safe route is slow."""
    return AddCost(gym.make("FrozenLake-v1"), lambda obs, action, after, info: 1.0)


def tabular() -> gym.Env:
    """Costs of both signs, and a limit of 0."""
    return published().to_gymnasium()


def tabular_optimum() -> float:
    return solve(published(), method="lp").value


def frozen_lake_optimum() -> float:
    """Exact for 100-step episodes: the minimum of the dual function, by backward induction."""
    lake = TabularCMDP.from_gymnasium(gym.make("FrozenLake-v1"), lambda *_: 1.0, [LAKE_STEPS])

    def dual(multiplier: float) -> float:
        values = np.zeros(lake.num_states)
        for _ in range(100):
            values = (lake.rewards - multiplier * lake.costs[0] + (lake.rows @ values).reshape(-1, 4)).max(1)
        return float(lake.start @ values + multiplier * LAKE_STEPS)

    return float(optimize.minimize_scalar(dual, bounds=(0, 1), options={"xatol": 1e-9}).fun)


@dataclass(frozen=True)
class Task:
    env: str | Callable[[], gym.Env]
    limits: list[float]
    steps: int
    episodes: int  # of the certificate
    optimum: Callable[[], float] | None = None

    def make(self, reward_scale: float = 1.0, cost_scale: float = 1.0, envs: int = 8) -> Any:
        if isinstance(self.env, str):
            return ScaledVector(gym.make_vec(self.env, 4 * envs), reward_scale, cost_scale)
        make = self.env
        return DummyVecEnv([lambda: Scaled(make(), reward_scale, cost_scale)] * envs)


class _Scaling:
    env: Any

    def __init__(self, env: Any, reward_scale: float, cost_scale: float) -> None:
        super().__init__(env)  # type: ignore[call-arg]
        self._scales = reward_scale, cost_scale

    def step(self, actions: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(actions)
        info["cost"] = info["cost"] * self._scales[1]
        return observation, reward * self._scales[0], terminated, truncated, info


class Scaled(_Scaling, gym.Wrapper):
    pass


class ScaledVector(_Scaling, gym.vector.VectorWrapper):
    pass


TASKS = {
    "Acrobot": Task("SafeAcrobot-v0", [50, 50], 2_000_000, 2000),
    "Reference": Task("SafeAcrobotReference-v0", [50, 50], 2_000_000, 2000),
    "Tabular": Task(tabular, [0], 200_000, 5000, tabular_optimum),
    "CartPole": Task(cart_pole, [100], 300_000, 150),
    "Pendulum": Task(pendulum, [50], 300_000, 400),
    "FrozenLake": Task(frozen_lake, [LAKE_STEPS], 400_000, 8000, frozen_lake_optimum),
}
