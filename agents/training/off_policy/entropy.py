"""SAC's temperature, in units of the rewards' size."""

import math
from dataclasses import dataclass

FIRST_LEVEL = -2.5
LEVELS = -10.0, 1.0  # the lowest and the highest
LEVEL_STEP = 2e-3  # at most, in an update of the actor


@dataclass
class EntropyTuner:
    """The fields' names are keys in stored files."""

    level: float = FIRST_LEVEL  # the logarithm of the temperature, in units of `reward_size`
    reward_size: float = 1.0  # the RMS of all the rewards
    entropy: float = 0.0  # in the actor's latest batch

    @property
    def temperature(self) -> float:
        return math.exp(self.level) * self.reward_size

    def update(self, shortfall: float) -> None:
        """Move the temperature, by how far the entropy is under its target."""
        moved = self.level + LEVEL_STEP * min(max(shortfall, -1), 1)
        self.level = min(max(moved, LEVELS[0]), LEVELS[1])
