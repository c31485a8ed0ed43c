"""A record of the episodes of a training run that does not depend on what the algorithm logs."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from safe_acrobot.agents import Limit

WINDOW = 20_000  # steps
STATISTICS: dict[str, Any] = {"sum": np.sum, "mean": np.mean, "max": np.max, "min": np.min}


class EpisodeLog(VectorWrapper):
    """Keeps every step's rewards and costs. The env must be in `SAME_STEP` mode."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self.steps: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.resets: list[tuple[int, np.ndarray]] = []

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self.resets.append((len(self.steps), (options or {}).get("reset_mask", np.ones(self.num_envs, bool))))
        return self.env.reset(seed=seed, options=options)

    def _costs(self, infos: dict[str, Any]) -> np.ndarray:
        costs = infos["cost"]
        if isinstance(costs, dict):
            costs = np.column_stack([part for name, part in costs.items() if not name.startswith("_")])
        return costs.reshape(self.num_envs, -1).astype(float)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        dones = terminated | truncated
        costs: Any = self._costs(infos) if "cost" in infos else 0
        if "final_info" in infos:
            costs = np.where(dones[:, None], self._costs(infos["final_info"]), costs)
        self.steps.append((rewards, costs, dones))
        return observations, rewards, terminated, truncated, infos

    def windows(self, limits: list[Limit]) -> np.ndarray:
        """The means over the episodes that ended in each window of 20,000 steps.

        :param limits: They say which statistic of each cost to take. For a risk it is whether it was broken.
        :return: A row for each window in which an episode ended: the step, the return and each statistic.
        """
        rewards, costs, dones = (np.array(part) for part in zip(*self.steps, strict=True))
        rows = []
        for env in range(self.num_envs):
            ends = np.flatnonzero(dones[:, env]) + 1
            starts = np.union1d(ends, [step for step, mask in self.resets if mask[env]]).astype(int)
            for start, end in zip(starts[starts.searchsorted(ends) - 1], ends, strict=True):
                statistics = [_statistic(costs[start:end, env, k], limit) for k, limit in enumerate(limits)]
                rows.append([end * self.num_envs, rewards[start:end, env].sum(), *statistics])
        episodes = np.array(rows)
        window = (episodes[:, 0] - 1) // WINDOW
        return np.array([episodes[window == each].mean(0) for each in np.unique(window)])


def _statistic(costs: np.ndarray, limit: Limit) -> float:
    value = costs[-1] if limit.of == "last" else STATISTICS[limit.of](costs)
    if limit.risk is None:
        return float(value)
    return float(limit.sign * (value - limit.threshold) > 1e-7 * abs(limit.threshold))


def excess_costs(windows: np.ndarray, limits: list[Limit]) -> np.ndarray:
    """For each limit: how far past it a window's mean was, or 0 if it was within it, averaged over the windows."""
    violations = [
        limit.sign * (column - limit.threshold) if limit.risk is None else column - limit.risk
        for column, limit in zip(windows[:, 2:].T, limits, strict=True)
    ]
    return np.maximum(violations, 0).mean(1)
