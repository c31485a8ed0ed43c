"""The tasks that the defaults are judged on. The unconstrained policy breaks a limit on each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
import small_tasks as small
from scipy import optimize
from stable_baselines3.common.vec_env import DummyVecEnv
from tabular_problems import garnet, published, queue

from safe_acrobot.agents import Limit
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
    limits: list[Any]
    steps: int
    episodes: int  # of the certificate
    optimum: Callable[[], float] | None = None

    def limits_in(self, unit: float) -> list[Limit]:
        each = (own if isinstance(own, Limit) else Limit(own) for own in self.limits)
        return [
            replace(
                own, at_most=own.at_most and unit * own.at_most, at_least=own.at_least and unit * own.at_least
            )
            for own in each
        ]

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


def tabular(problem: TabularCMDP, episodes: int) -> Task:
    limits = problem.limits.tolist()
    return Task(problem.to_gymnasium, limits, 200_000, episodes, lambda: solve(problem, method="lp").value)


def by_hand(env: Callable[[], gym.Env], limits: list[Any], optimum: float, episodes: int = 1000) -> Task:
    return Task(env, limits, 200_000, episodes, lambda: optimum)


TUNED_ON = {
    "Acrobot": Task("SafeAcrobot-v0", [50, 50], 2_000_000, 2000),
    "Reference": Task("SafeAcrobotReference-v0", [50, 50], 2_000_000, 2000),
    "Tabular": tabular(published(), 5000),  # costs of both signs, and a limit of 0
    "Garnet": tabular(garnet(), 3000),
    "CartPole": Task(cart_pole, [100], 300_000, 100, lambda: 500),
    "Pendulum": Task(pendulum, [50], 300_000, 300),
    "FrozenLake": Task(frozen_lake, [LAKE_STEPS], 400_000, 8000, frozen_lake_optimum),
    "Mixed sizes": by_hand(small.Valve, [10], 10),
    "Three limits": by_hand(small.Machines, [4, 50, 0.6], 4 + 2 * 5 + 3 * 6),
    "One step": by_hand(lambda: small.Offers(1), [0.3], small.best_offers(0.3), 20_000),
    "1,000 steps": by_hand(lambda: small.Offers(1000), [300], 1000 * small.best_offers(0.3), 100),
}
# No default was chosen with a result of these in view.
HELD_OUT = {
    "Queue": tabular(queue(), 5000),
    "Throttle": by_hand(lambda: small.Throttle(50), [20], np.sqrt(20 * 50 / 3), 1000),
}
KINDS = {
    "risk": by_hand(small.Gamble, [Limit(0, risk=0.25)], 0.25 * 25, 10_000),
    "mean": by_hand(small.Shifts, [Limit(0.3, of="mean")], 30 * small.best_offers(0.3)),
    "max": by_hand(small.Tank, [Limit(6, of="max")], small.best_tank(6)),
    "min": by_hand(small.Reservoir, [Limit(at_least=80, of="min")], small.best_tank(4)),
    "last": by_hand(small.Battery, [Limit(at_least=0.6, of="last")], 20 * small.best_offers(0.4)),
    "at_least": by_hand(small.Service, [Limit(at_least=15)], 20 * small.best_offers(0.25)),
}
TASKS = TUNED_ON | HELD_OUT | KINDS
