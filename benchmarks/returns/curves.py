"""The curve from one run of `ARCPO`, against the true optimum at each limit.

A run either sweeps its limit, with `limit_range`, or has the multiplier as an input of its networks.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tables
import torch
from gymnasium import spaces
from gymnasium.vector import VectorWrapper
from gymnasium.vector.utils import batch_space
from suite import control_envs as control
from suite import offer_envs as offers
from suite.batch_env import BatchEnv
from suite.tasks import TASKS, Task

from safe_acrobot.agents import ARCPO, evaluate, tradeoff

SEEDS = 601, 602, 603
POINTS = 9
EPISODES = 20_000
# The suite's tasks whose optimum is a formula in the limit. The range is from half to twice the task's own limit.
OPTIMA: dict[str, Callable[[float], float]] = {
    "One step": offers.best_offers,
    "Mean": lambda limit: 30 * offers.best_offers(limit),
    "Sparse costs": offers.SparseCosts.optimum,
    "Tracking": control.Tracking.optimum,
    "Shipping": offers.Shipping.optimum,
}
MULTIPLIER_SPREAD = 4  # the multipliers that are inputs reach this factor either way from the task's best
MULTIPLIERS = 20  # at which such a network is measured
Curve = tuple[np.ndarray, np.ndarray]  # limits, and the returns within them


class MultiplierAsInput(VectorWrapper):
    """The last reading, from -1 to 1, sets the multiplier. In training each episode draws one, and is penalised."""

    def __init__(self, env: BatchEnv, centre: float, fixed: float | None = None) -> None:
        super().__init__(env)
        self._centre, self._fixed = centre, fixed
        self._levels = np.zeros(env.num_envs, np.float32)
        self.single_observation_space = spaces.Box(
            -np.inf, np.inf, (spaces.flatdim(env.single_observation_space) + 1,)
        )
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def _observed(self, observations: np.ndarray, starts: Any) -> np.ndarray:
        drawn = self.np_random.uniform(-1, 1, self.num_envs) if self._fixed is None else self._fixed
        self._levels = np.where(starts, drawn, self._levels).astype(np.float32)
        return np.column_stack([observations, self._levels])

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self._observed(self.env.reset(seed=seed)[0], starts=True), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        if self._fixed is None:
            rewards = rewards - self._centre * MULTIPLIER_SPREAD**self._levels * infos["cost"]
        if "final_obs" in infos:
            infos["final_obs"] = self._observed(infos["final_obs"], starts=False)
        return self._observed(observations, terminated | truncated), rewards, terminated, truncated, infos


def by_sweeping(task: Task, ends: tuple[float, float], seed: int) -> Curve:
    agent = ARCPO("MlpPolicy", task.make(task.envs), task.limits, limit_range={"cost": ends}, seed=seed)
    policy = agent.learn(task.steps).output_policy
    curve = tradeoff(policy, task.make(512), episodes=EPISODES, seed=seed, progress_bar=False)
    return curve.limits, curve.returns


def by_input(task: Task, ends: tuple[float, float], seed: int) -> Curve:
    """It is told the best multiplier at the task's own limit, which a user would have to find."""
    assert task.penalty is not None
    agent = ARCPO("MlpPolicy", MultiplierAsInput(task.make(task.envs), task.penalty), [np.inf], seed=seed)
    agent.learn(task.steps)
    points = []
    for level in np.linspace(-1, 1, MULTIPLIERS):
        env = MultiplierAsInput(task.make(512), task.penalty, level)
        report = evaluate(agent, env, EPISODES // MULTIPLIERS, task.limits, seed, progress_bar=False)
        points.append((report.mean_costs[0], report.mean_return))
    costs, returns = np.transpose(sorted(points))
    return costs, np.maximum.accumulate(returns)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    rows = []
    for name, optimum in OPTIMA.items():
        task = TASKS[name]
        ends = task.limits[0].threshold / 2, task.limits[0].threshold * 2
        limits = np.geomspace(*ends, POINTS)
        for method, curve_of in ("`limit_range`", by_sweeping), ("the multiplier as an input", by_input):
            found = np.array([np.interp(limits, *curve_of(task, ends, seed), left=0) for seed in SEEDS])
            gaps = np.abs(found / list(map(optimum, limits)) - 1)
            scores = {
                "median gap": f"{np.median(gaps):.1%}",
                "points within 10%": f"{np.mean(gaps <= 0.1):.0%}",
            }
            rows.append({"task": name, "method": method} | scores)
    tables.write("curves", rows)
    print(rows)
