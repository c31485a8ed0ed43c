"""The inner solvers: the best policy for fixed rewards. Each starts from its last answer."""

import numpy as np

from safe_acrobot.agents.exact.tabular.chains import ROUNDING
from safe_acrobot.agents.exact.tabular.dynamics import Dynamics


def soften(q: np.ndarray, temperature: float) -> tuple[np.ndarray, np.ndarray]:
    """log π for π ∝ exp(Q / τ), and the soft value τ log Σ exp(Q / τ)."""
    top = q.max(0)
    logits = np.maximum((q - top) / temperature, -200)  # below this, exp and its products turn subnormal
    total = np.log(np.exp(logits).sum(0))
    return logits - total, top + temperature * total


class SoftQ:
    """RegPO-SoftQ: soft value iteration."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.values = np.zeros(dynamics.shape[1])
        self.iterations = 0
        self._barred = dynamics.barred

    def solve(
        self, rewards: np.ndarray, temperature: float, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The soft-optimal policy and its Q, good to `tolerance` up to a constant that π does not see."""
        gamma = self.dynamics.gamma
        tolerance = max(tolerance, 200 * ROUNDING * (np.abs(rewards).max() + temperature) / (1 - gamma) ** 2)
        while True:
            q = rewards + self.dynamics.ahead(self.values)
            log_policy, backed_up = soften(q + self._barred, temperature)
            change = backed_up - self.values
            error = np.ptp(change) * gamma / (1 - gamma)
            if error <= tolerance:
                return np.exp(log_policy) * self.dynamics.allowed, q
            self.iterations += 1
            self.values = self.step(
                rewards, log_policy, backed_up, temperature, max(error / 100, tolerance / 4)
            )

    def step(
        self,
        rewards: np.ndarray,
        log_policy: np.ndarray,
        backed_up: np.ndarray,
        temperature: float,
        tolerance: float,
    ) -> np.ndarray:
        return backed_up


class NaturalGradient(SoftQ):
    """RegPO-NPG. With the paper's step (1 - γ) / τ it is soft policy iteration: π ∝ exp(Q^π / τ)."""

    def step(
        self,
        rewards: np.ndarray,
        log_policy: np.ndarray,
        backed_up: np.ndarray,
        temperature: float,
        tolerance: float,
    ) -> np.ndarray:
        policy = np.exp(log_policy)
        soft_rewards = (policy * (rewards - temperature * log_policy)).sum(0)
        return self.dynamics.values(policy, soft_rewards, backed_up, tolerance * (1 - self.dynamics.gamma))


OPTIMIZERS = {"npg": NaturalGradient, "softq": SoftQ}
