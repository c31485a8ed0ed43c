"""SAC's temperature, which is tuned for an entropy, under a cap that falls over the run."""

import math
from dataclasses import dataclass

import numpy as np

from safe_acrobot.agents.settings import annealed

FIRST_LEVEL = -2.5
LOWEST_LEVEL = -10.0
LEVEL_STEP = 2e-3  # at most, in an update of the actor
NOISE_COSTS = 0.7, 0.025  # of a recent reward: the most that exploring may cost, at the start and at the end
SMALLEST_RECENT_SIZE = 0.01  # of all the rewards' size


@dataclass
class EntropyTuner:
    """The fields' names are keys in stored files."""

    level: float = FIRST_LEVEL  # the logarithm of the temperature, in units of `reward_size`
    reward_size: float = 1.0  # the RMS of all the rewards
    recent_size: float = 1.0  # that of the latest, in the same unit
    cap: float = 1.0  # of the temperature, in units of the latest rewards
    entropy: float = 0.0  # in the actor's latest batch

    @property
    def temperature(self) -> float:
        return min(math.exp(self.level), self.cap * self.recent_size) * self.reward_size

    def measure(self, rewards: np.ndarray, recent: np.ndarray) -> float:
        """Returns the rewards' size, which is 0 until there has been one."""
        size, recent_size = (math.sqrt(np.mean(np.square(each, dtype=float))) for each in (rewards, recent))
        if size:
            self.reward_size, self.recent_size = size, max(recent_size / size, SMALLEST_RECENT_SIZE)
        return size

    def update(self, shortfall: float, action_size: int, progress: float) -> None:
        """Move the temperature, by how far the entropy is under its target.

        An entropy depends on the range of the actions, which may be far wider than the useful part. So the temperature
        also has a cap in the reward's units: near an optimum, noise costs half of it for each dimension of the action.
        """
        self.cap = 2 * annealed(*NOISE_COSTS, progress**2) / action_size
        moved = self.level + LEVEL_STEP * min(max(shortfall, -1), 1)
        self.level = min(max(moved, LOWEST_LEVEL), math.log(self.cap * max(self.recent_size, 1)))
