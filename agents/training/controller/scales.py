"""The problem's own scales of reward, cost and time, in which the defaults are measured."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_acrobot.agents.training.controller.round import Round
from safe_acrobot.agents.training.controller.schedule import forgetting

SMALLEST_REWARD_SQUARE = 1e-3  # of its peak: a reward that vanishes must not take the penalty with it
ZERO_LIMIT_UNIT = 0.1  # of the first episodes' costs: the unit in which a limit of 0 is violated
WINDOW = 16  # rounds. A moving average would remember an untrained policy's huge costs for most of a run.
INDICATOR_STDS = 5  # of an episode's statistic: a small probability is about episodes that lie this far out


class RoundStatistics(NamedTuple):
    """Each has an entry for each cost. Stored files hold them in this order."""

    step_size: np.ndarray  # the mean absolute step cost
    step_square: np.ndarray  # the mean squared step cost
    nonzero_fraction: np.ndarray  # of the step costs
    mean: np.ndarray  # of the episodes' constraint values
    variance: np.ndarray  # of the same
    statistic_variance: np.ndarray  # of the episodes' statistics, which differs for a chance constraint
    worst: np.ndarray  # the largest signed statistic


@dataclass
class Scales:
    """It is updated once a round. Arrays have an entry for each cost. The fields' names are keys in stored files."""

    reward_square: float  # the moving average of the squared reward
    reward_peak: float  # the largest that it has been
    cost_unit: np.ndarray  # the mean size of the step costs that are not 0
    first_episode_size: np.ndarray  # the mean absolute constraint value, in the first round that had any
    first_step_size: np.ndarray  # the RMS step cost, in the same way
    window: np.ndarray  # the latest `RoundStatistics`, shape (n_rounds, n_fields, n_costs)
    lowest_score: np.ndarray  # the lowest constraint value of any episode so far
    largest_return: float = 0.0  # in magnitude, of any round so far
    length: float = 0.0  # the moving average of an episode's
    rounds: int = 0

    @classmethod
    def unknown(cls, n_costs: int) -> "Scales":
        return cls(
            reward_square=0.0,
            reward_peak=0.0,
            cost_unit=np.zeros(n_costs),
            first_episode_size=np.zeros(n_costs),
            first_step_size=np.zeros(n_costs),
            window=np.zeros((0, len(RoundStatistics._fields), n_costs)),
            lowest_score=np.full(n_costs, np.inf),
        )

    def update(self, totals: Round, values: np.ndarray, statistics: np.ndarray, length: float) -> None:
        """Take in one round.

        :param totals: Its sums over steps.
        :param values: Its episodes' constraint values, shape (n_episodes, n_costs).
        :param statistics: Their signed statistics, in the same shape.
        :param length: Their mean length.
        """
        self.rounds += 1
        rate = forgetting(self.rounds)
        self.reward_square += rate * (float(totals.squares[0]) / totals.steps - self.reward_square)
        self.reward_peak = max(self.reward_peak, self.reward_square)
        self.length += rate * (length - self.length)
        self.largest_return = max(self.largest_return, abs(float(totals.sums[0])) / totals.steps * length)
        self.lowest_score = np.minimum(self.lowest_score, values.min(0))

        variance, statistic_variance = self._variances(values, statistics)
        row = RoundStatistics(
            step_size=totals.sizes[1:] / totals.steps,
            step_square=totals.squares[1:] / totals.steps,
            nonzero_fraction=totals.counts[1:] / totals.steps,
            mean=values.mean(0),
            variance=variance,
            statistic_variance=statistic_variance,
            worst=statistics.max(0),
        )
        self.window = np.concatenate([self.window[1 - WINDOW :], [row]])
        # Rounds with no cost say nothing about the size of one.
        np.divide(
            self.recent.step_size,
            self.recent.nonzero_fraction,
            out=self.cost_unit,
            where=row.nonzero_fraction > 0,
        )
        np.copyto(self.first_episode_size, np.abs(values).mean(0), where=self.first_episode_size == 0)
        np.copyto(self.first_step_size, row.step_square**0.5, where=self.first_step_size == 0)

    def _variances(self, values: np.ndarray, statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of both arguments. For a round of one episode they come from its difference from the round before."""
        if len(values) > 1:
            return values.var(0, ddof=1), statistics.var(0, ddof=1)
        if not len(self.window):
            return np.zeros(values.shape[1]), np.zeros(values.shape[1])
        change = np.where(np.isfinite(self.latest.worst), statistics[0] - self.latest.worst, 0)
        return np.square(values[0] - self.latest.mean) / 2, np.square(change) / 2

    @property
    def recent(self) -> RoundStatistics:
        """The means over the window."""
        return RoundStatistics(*self.window.mean(0))

    @property
    def median(self) -> RoundStatistics:
        """The medians over the window, which leave out rounds in which the policy changed much."""
        return RoundStatistics(*np.median(self.window, 0))

    @property
    def step_sizes(self) -> np.ndarray:
        """Of each round in the window."""
        return self.window[:, RoundStatistics._fields.index("step_size")]

    @property
    def latest(self) -> RoundStatistics:
        return RoundStatistics(*self.window[-1])

    @property
    def recent_worst(self) -> np.ndarray:
        return RoundStatistics(*self.window.max(0, initial=-np.inf)).worst

    def forget_worst(self) -> None:
        self.window[:, RoundStatistics._fields.index("worst")] = -np.inf

    @property
    def reward(self) -> float:
        """The reward's RMS. Before any reward, a cost's size stands in, so that limits are still enforced."""
        if self.reward_peak == 0:
            return float(self.cost_unit.max())
        return float(np.sqrt(max(self.reward_square, SMALLEST_REWARD_SQUARE * self.reward_peak)))

    @property
    def multiplier(self) -> np.ndarray:
        """The unit of a multiplier: one typical reward for one typical non-zero cost."""
        return self.reward / np.where(self.cost_unit > 0, self.cost_unit, np.inf)

    def natural_multiplier(self, slack_per_step: np.ndarray, least: float) -> np.ndarray:
        """The multiplier at which each limit's slack is worth the whole return, in the unit of `multiplier`.

        By Slater's condition the best multiplier is at most about this, which the paper calls B. Rewards may
        cancel, or not have come yet, so the return counts as at least that of random rewards of their size.

        :param slack_per_step: How far under each limit a policy can go, as a mean step cost.
        :param least: The smallest result.
        """
        penalty = slack_per_step * self.length * self.multiplier
        size = max(self.largest_return, 0.0 if least else self.reward * np.sqrt(self.length))
        return np.maximum(least, np.divide(size, penalty, out=np.ones(len(penalty)), where=penalty > 0))

    @property
    def indicator_size(self) -> np.ndarray:
        """The step cost that one episode out of range counts for, under a chance constraint."""
        return np.maximum(INDICATOR_STDS * np.sqrt(self.recent.statistic_variance), self.cost_unit)

    def shaped_reward(self, multipliers: np.ndarray, by_mean: bool) -> float:
        """The unit of the temperature: the size of the reward and the penalties together.

        :param multipliers: Of the step costs.
        :param by_mean: Whether a penalty's size is its mean, and not its RMS. A rare, large cost has an RMS that
            is nearly all noise, and a temperature of that size would keep the policy random.
        """
        squares = np.square(self.recent.step_size) if by_mean else self.recent.step_square
        return float(np.sqrt(self.reward**2 + np.square(multipliers) @ squares))

    def violation_unit(self, limit_sizes: np.ndarray, n_episodes: int) -> np.ndarray:
        """What each limit allows, or the standard error of a mean of `n_episodes` if that is more."""
        size = np.where(limit_sizes > 0, limit_sizes, ZERO_LIMIT_UNIT * self.first_episode_size)
        size = np.maximum(size, np.sqrt(self.recent.variance / n_episodes))
        return np.where(size > 0, size, 1.0)
