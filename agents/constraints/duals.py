"""The update of the Lagrange multipliers: Algorithm 2 of Li and others (2021), and its two baselines.

The paper has floors on utilities, and this has limits on costs: `excess` is the constraint violation J - d,
where the paper has c - V.

The callback, the neural agent, the tabular solver and AR-CO all use this one implementation. Each round
they optimise against `multipliers` (step 5), measure the excess, and call `update`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Parameters:
    """One round's parameters. The defaults, α = q = 1 and μ = 0, give PDO: Algorithm 1."""

    step_size: float | np.ndarray  # η
    average_weight: float = 1.0  # α
    search_weight: float = 1.0  # q
    regularization: float | np.ndarray = 0.0  # μ
    bound: float | np.ndarray = np.inf  # 2B
    lead: float | np.ndarray = 0.0  # not in the paper: the proportional gain of PID-Lagrangian methods


Schedule = Callable[[int], Parameters]
"""The parameters of round t, counted from 1."""


class AcceleratedDual:
    """Algorithm 2."""

    def __init__(self, size: int, schedule: Schedule) -> None:
        self.schedule = schedule
        self.round = 1
        self.dual = np.zeros(size)  # step 2: λ
        self.average = np.zeros(size)  # step 2: λ̄
        self.excess = np.zeros(size)
        self.at_crossing = np.zeros(size)  # λ when the excess last changed sign

    def state_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "schedule"}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The state may be of another subclass, if the user has changed the method since."""
        for name in self.state_dict().keys() & state.keys():
            setattr(self, name, state[name])

    def restart(self, at: np.ndarray) -> None:
        """Step 2 again from other multipliers, which drops the momentum and the output so far."""
        self.round = 1
        self.dual = at.copy()
        self.average = at.copy()

    def rescale(self, factors: np.ndarray) -> None:
        """Convert the multipliers to another unit."""
        self.dual = self.dual * factors
        self.average = self.average * factors
        self.at_crossing = self.at_crossing * factors

    def take_back_half(self, excess: np.ndarray) -> None:
        """Where the excess has changed sign, undo half of what λ has moved since it last did. Not in the paper.

        A policy lags its multiplier, so by then λ has gone too far, and the right value lies between the two. This is
        Woodward's take-back-half controller. Call it before `update`.
        """
        has_crossed = excess * self.excess < 0
        self.dual = np.where(has_crossed, (self.dual + self.at_crossing) / 2, self.dual)
        self.at_crossing = np.where(has_crossed, self.dual, self.at_crossing)

    @property
    def multipliers(self) -> np.ndarray:
        """The extrapolated multipliers, which shape this round's rewards."""
        p = self.schedule(self.round)
        search = (1 - p.search_weight) * self.average + p.search_weight * self.dual  # step 4
        return np.clip(search + p.lead * self.excess, 0, p.bound)

    def update(self, excess: np.ndarray) -> float:
        """End the round. Returns the weight of this round's policy in the output policy."""
        p = self.schedule(self.round)
        moved = (self.dual + p.step_size * excess) / (1 + p.step_size * p.regularization)
        self.dual = np.clip(moved, 0, p.bound)  # steps 6 and 7, in closed form
        self.average = (1 - p.average_weight) * self.average + p.average_weight * self.dual  # step 8
        self.excess = np.array(excess, dtype=float)
        self.round += 1
        return 1.0 if self.round == 2 else p.average_weight  # step 10, one round at a time


class PIDDual(AcceleratedDual):
    """A PID controller: PDO's step is the integral term and `lead` the proportional one.

    The derivative term has half that gain, and resists only a rise in cost.
    """

    def __init__(self, size: int, schedule: Schedule) -> None:
        super().__init__(size, schedule)
        self.rise = np.zeros(size)

    @property
    def multipliers(self) -> np.ndarray:
        p = self.schedule(self.round)
        return np.clip(self.dual + p.lead * (self.excess + self.rise / 2), 0, p.bound)

    def update(self, excess: np.ndarray) -> float:
        if self.round > 1:
            self.rise = np.maximum(excess - self.excess, 0)
        return super().update(excess)


def paper_weight(t: int, scale: float = 1.0, horizon: int = 45) -> float:
    """α = q in the paper's experiment, where `scale` is s and `horizon` is H."""
    return min(1.0, 2 * scale / (t + 1 if t < horizon else horizon))


def theorem_parameters(smoothness: float, regularization: float, bound: float | np.ndarray) -> Parameters:
    """The constants of Theorems 1 and 2, for a dual with smoothness L (μ included) and convexity μ."""
    ratio = regularization / smoothness
    alpha = float(np.sqrt(ratio / 2))
    step_size = alpha / (regularization * (1 - alpha))
    return Parameters(step_size, alpha, (2 * alpha - ratio) / (2 - ratio), regularization, bound)
