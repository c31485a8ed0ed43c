"""The problem's own scales of reward and cost, in which the default duals and temperature are measured."""

from dataclasses import dataclass

import numpy as np

from safe_acrobot.agents.controller.schedule import forgetting

FADED_REWARD = 1e-3  # of its peak square: a reward that vanishes must not take the penalty with it
SMALL_LIMIT = 0.1  # of the first episodes' costs: a limit below this is too small to be their unit


@dataclass
class Scales:
    """Running statistics, updated once a round. Arrays have an entry for each cost."""

    reward_square: float
    reward_peak: float
    cost_square: np.ndarray
    cost_size: np.ndarray
    cost_unit: np.ndarray
    episode_variance: np.ndarray
    episode_mean: np.ndarray
    first_episode_size: np.ndarray
    rounds: int = 0

    @classmethod
    def unknown(cls, costs: int) -> "Scales":
        return cls(0.0, 0.0, *(np.zeros(costs) for _ in range(6)))  # type: ignore[arg-type]

    def update(self, sizes: np.ndarray, squares: np.ndarray, episode_costs: np.ndarray) -> None:
        """`sizes` and `squares` are the round's mean |x| and x² per step, for the reward and then each cost."""
        self.rounds += 1
        rate = forgetting(self.rounds)
        self.reward_square += rate * (float(squares[0]) - self.reward_square)
        self.reward_peak = max(self.reward_peak, self.reward_square)
        # Rounds with no cost say nothing about the size of one.
        self.cost_square += rate * (squares[1:] - self.cost_square)
        self.cost_size += rate * (sizes[1:] - self.cost_size)
        np.divide(self.cost_square, self.cost_size, out=self.cost_unit, where=squares[1:] > 0)

        mean = episode_costs.mean(0)
        many = len(episode_costs) > 1
        variance = (
            episode_costs.var(0, ddof=1) if many else np.square(mean - self.episode_mean) * (self.rounds > 1)
        )
        self.episode_variance += rate * (variance - self.episode_variance)
        self.episode_mean += rate * (mean - self.episode_mean)
        unset = self.first_episode_size == 0
        self.first_episode_size[unset] = np.abs(episode_costs).mean(0)[unset]

    @property
    def reward(self) -> float:
        """The reward's RMS. Before any reward, a cost's size stands in, so that limits are still enforced."""
        if self.reward_peak == 0:
            return float(self.cost_unit.max())
        return float(np.sqrt(max(self.reward_square, FADED_REWARD * self.reward_peak)))

    @property
    def multiplier(self) -> np.ndarray:
        """The unit of a multiplier: one typical reward for one typical non-zero cost."""
        return self.reward / np.where(self.cost_unit > 0, self.cost_unit, np.inf)

    def shaped_reward(self, multipliers: np.ndarray) -> float:
        """The unit of the temperature: the size of the reward and the penalties together."""
        return float(np.sqrt(self.reward**2 + np.square(multipliers) @ self.cost_square))

    def episode_cost(self, limits: np.ndarray) -> np.ndarray:
        """The unit of an excess: the limit, unless that is small beside the costs themselves."""
        typical = np.maximum(SMALL_LIMIT * self.first_episode_size, np.sqrt(self.episode_variance))
        size = np.maximum(np.where(np.isfinite(limits), np.abs(limits), 0), typical)
        return np.where(size > 0, size, 1.0)
