"""τ, the price of entropy. It falls as the run goes on, but not while a limit stays broken."""

from dataclasses import dataclass

import numpy as np

from safe_acrobot.agents.controller.schedule import MEMORY
from safe_acrobot.agents.settings import DualSettings, annealed

FALL = 10  # by default, τ ends this many times lower than it began
ENTROPY_STEPS = 1000  # the mean entropy is that of about this many steps
PATIENCE, REHEATING = 1.2, 4  # a lasting excess of 5% is put down to noise, and one of 30% undoes all cooling


@dataclass
class Temperature:
    settings: DualSettings
    strain: np.ndarray  # each cost's lasting excess, in its own unit
    value: float = 0.0  # reward per nat
    entropy: float | None = None  # the running mean of -log π, where the algorithm gives it

    def note_entropy(self, mean: float, steps: int) -> None:
        rate = 1.0 if self.entropy is None else min(1.0, steps / ENTROPY_STEPS)
        self.entropy = (1 - rate) * (self.entropy or 0.0) + rate * mean

    def note_excess(self, excess: np.ndarray) -> None:
        self.strain += MEMORY * (excess - self.strain)

    def centred(self, surprise: np.ndarray) -> np.ndarray:
        """-log π less its running mean, so that the bonus pays neither to prolong an episode nor to end it."""
        return surprise - np.float32(self.entropy or 0.0)

    def cooling(self, progress: float) -> float:
        """How far annealing has come. It goes back under strain: a cold policy cannot move."""
        return progress * float(np.clip(PATIENCE - REHEATING * self.strain.max(), 0, 1))

    def anneal(self, progress: float, unit: float) -> None:
        s = self.settings
        final = s.temperature / FALL if s.final_temperature == "auto" else s.final_temperature
        self.value = annealed(s.temperature, final, self.cooling(progress)) * unit
