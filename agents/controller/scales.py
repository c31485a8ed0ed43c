"""The problem's own scales of reward, cost and time, in which the defaults are measured."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_acrobot.agents.controller.round import Round
from safe_acrobot.agents.controller.schedule import forgetting

FADED_REWARD = 1e-3  # of its peak square: a reward that vanishes must not take the penalty with it
SMALL_LIMIT = 0.1  # of the first episodes' costs: the unit of a limit of 0
WINDOW = 16  # rounds. A running mean would remember an untrained policy's huge costs for most of a run.
SPIKE = 5  # deviations of an episode's number: so far out lies what a small risk is about


class Measured(NamedTuple):
    """One round's statistics, each with an entry for each cost."""

    size: np.ndarray  # of a step's dense charge: the mean of |x|,
    square: np.ndarray  # of x²,
    share: np.ndarray  # and the share that are not 0
    score: np.ndarray  # of an episode's score: the mean,
    variance: np.ndarray
    number_variance: np.ndarray  # of the number itself, which differs for a risk
    worst: np.ndarray  # the signed number


@dataclass
class Scales:
    """Updated once a round. Arrays have an entry for each cost."""

    reward_square: float
    reward_peak: float
    cost_unit: np.ndarray  # the mean size of the charges that are not 0
    first_episode_size: np.ndarray
    first_step_size: np.ndarray
    window: np.ndarray  # (rounds, the fields of Measured, K)
    lowest_score: np.ndarray  # of any episode so far
    largest_return: float = 0.0  # in magnitude, of any round so far
    length: float = 0.0  # of an episode
    rounds: int = 0

    @classmethod
    def unknown(cls, costs: int) -> "Scales":
        zeros, window = np.zeros(costs), np.zeros((0, len(Measured._fields), costs))
        return cls(0.0, 0.0, zeros.copy(), zeros.copy(), zeros.copy(), window, np.full(costs, np.inf))

    def update(self, steps: Round, scores: np.ndarray, numbers: np.ndarray, length: float) -> None:
        """`scores` and the signed `numbers` have a row for each episode of the round."""
        self.rounds += 1
        rate = forgetting(self.rounds)
        self.reward_square += rate * (float(steps.squares[0]) / steps.steps - self.reward_square)
        self.reward_peak = max(self.reward_peak, self.reward_square)
        self.length += rate * (length - self.length)
        self.largest_return = max(self.largest_return, abs(float(steps.sums[0])) / steps.steps * length)
        self.lowest_score = np.minimum(self.lowest_score, scores.min(0))

        mean = scores.mean(0)
        if len(scores) > 1:
            variances = scores.var(0, ddof=1), numbers.var(0, ddof=1)
        else:
            last = self.latest if len(self.window) else None
            changes = (mean - last.score, numbers[0] - last.worst) if last else (0 * mean, 0 * mean)
            variances = np.square(changes[0]) / 2, np.square(changes[1]) / 2
        size, square, share = (sums[1:] / steps.steps for sums in (steps.sizes, steps.squares, steps.counts))
        row = Measured(size, square, share, mean, *variances, numbers.max(0))
        self.window = np.concatenate([self.window[1 - WINDOW :], [row]])
        # Rounds with no cost say nothing about the size of one.
        np.divide(self.recent.size, self.recent.share, out=self.cost_unit, where=share > 0)
        for first, now in (
            (self.first_episode_size, np.abs(scores).mean(0)),
            (self.first_step_size, square**0.5),
        ):
            np.copyto(first, now, where=first == 0)

    @property
    def recent(self) -> Measured:
        """The means over the window."""
        return Measured(*self.window.mean(0))

    @property
    def latest(self) -> Measured:
        return Measured(*self.window[-1])

    @property
    def recent_worst(self) -> np.ndarray:
        return Measured(*self.window.max(0, initial=-np.inf)).worst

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

    def natural_multiplier(self, slack_per_step: np.ndarray) -> np.ndarray:
        """The multiplier at which each limit's slack is worth the whole return, in the unit of `multiplier`.

        By Slater's condition the best multiplier is at most about this, which the paper calls B. It is never
        taken to be under 1, as it would be before the first reward.

        :param slack_per_step: How far each cost can fall, from its limit or from its level if that is higher,
            as a mean charge per step.
        """
        worth = slack_per_step * self.length * self.multiplier
        return np.maximum(1, np.divide(self.largest_return, worth, out=np.ones(len(worth)), where=worth > 0))

    @property
    def spike(self) -> np.ndarray:
        """The dense charge that one episode out of range is worth."""
        return np.maximum(SPIKE * np.sqrt(self.recent.number_variance), self.cost_unit)

    def shaped_reward(self, multipliers: np.ndarray, by_mean: bool) -> float:
        """The unit of the temperature: the size of the reward and the penalties together.

        :param by_mean: Whether a penalty's size is its mean, and not its RMS. A rare, large cost has an RMS that
            is nearly all noise, and a temperature of that size would keep the policy random.
        """
        squares = np.square(self.recent.size) if by_mean else self.recent.square
        return float(np.sqrt(self.reward**2 + np.square(multipliers) @ squares))

    def episode_cost(self, budgets: np.ndarray, episodes: int) -> np.ndarray:
        """The unit of a violation: what the limit allows, or if that is less, the error of a mean of `episodes`."""
        size = np.where(budgets > 0, budgets, SMALL_LIMIT * self.first_episode_size)
        size = np.maximum(size, np.sqrt(self.recent.variance / episodes))
        return np.where(size > 0, size, 1.0)
