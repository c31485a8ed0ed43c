"""τ, the price of entropy. It falls as the run goes on, but not while a limit stays broken."""

from dataclasses import dataclass

import numpy as np

from safe_acrobot.agents.controller.schedule import MEMORY
from safe_acrobot.agents.settings import DualSettings, annealed

FIRST = 0.1  # it keeps a choice or one continuous action exploring
LAST_SPREAD = 0.1  # of the widest: the greedy policy is then close to the one that the duals measured
FADING_EPISODES = 1000  # noise that has gone does not come back, so a short call of `learn` takes little away
FROZEN_STRAIN, FROZEN_ENTROPY = 0.2, 0.05  # a lasting excess, and nats at which other actions go untried
FALL = 10  # by default, τ ends this many times lower than it began
ENTROPY_STEPS = 1000  # the mean entropy is that of about this many steps
PATIENCE, REHEATING = 1.2, 4  # a lasting excess of 5% is put down to noise, and one of 30% undoes all cooling


@dataclass
class Temperature:
    settings: DualSettings
    strain: np.ndarray  # each cost's lasting excess, in its own unit
    value: float = 0.0  # reward per nat
    entropy: float | None = None  # the running mean of -log π, where the algorithm gives it
    dials: int = 0  # continuous actions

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
        first, final = self.settings.temperature, self.settings.final_temperature
        if first == "auto":
            # Each of several continuous actions moves a share of the reward, and their entropies add up.
            first = FIRST / max(1, self.dials) ** 2
        self.value = (
            annealed(first, first / FALL if final == "auto" else final, self.cooling(progress)) * unit
        )

    def spread(self, progress: float, episodes: int) -> float:
        """The share of its widest deviation that a Gaussian may still have."""
        fades = self.settings.temperature == "auto"
        return annealed(1.0, LAST_SPREAD, min(progress, episodes / FADING_EPISODES)) if fades else 1.0

    @property
    def frozen(self) -> bool:
        """Whether a limit stays broken by a policy that tries nothing else, and so cannot feel the penalty."""
        cold = not self.dials and self.entropy is not None and self.entropy < FROZEN_ENTROPY
        return bool(cold and self.value and self.strain.max() > FROZEN_STRAIN)
