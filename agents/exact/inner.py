"""The inner solvers: the best policy for fixed rewards. Each starts from its last answer."""

import numpy as np

from safe_acrobot.agents.exact.dynamics import ROUNDING, Dynamics


def soften(q: np.ndarray, temperature: float) -> tuple[np.ndarray, np.ndarray]:
    """log π for π ∝ exp(Q / τ), and the soft value τ log Σ exp(Q / τ)."""
    top = q.max(0)
    logits = np.maximum((q - top) / temperature, -200)  # below this, exp and its products turn subnormal
    total = np.log(np.exp(logits).sum(0))
    return logits - total, top + temperature * total


class SoftQ:
    """RegPO-SoftQ: soft value iteration."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.values, self.iterations = dynamics, np.zeros(dynamics.shape[1]), 0

    def solve(
        self, rewards: np.ndarray, temperature: float, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The soft-optimal policy and its Q, good to `tolerance` up to a constant that π does not see."""
        gamma = self.dynamics.gamma
        tolerance = max(tolerance, 200 * ROUNDING * (np.abs(rewards).max() + temperature) / (1 - gamma) ** 2)
        while True:
            q = rewards + self.dynamics.ahead(self.values)
            log_policy, backed_up = soften(q, temperature)
            change = backed_up - self.values
            error = np.ptp(change) * gamma / (1 - gamma)
            if error <= tolerance:
                return np.exp(log_policy), q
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


class Greedy:
    """Policy iteration with no entropy, for the proofs."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.values = dynamics, np.zeros(dynamics.shape[1])

    def solve(self, rewards: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """A policy within `tolerance` of the best, and a number that no policy's value exceeds.

        For any V, the optimum is at most start · V + max(TV - V) / (1 - γ), so errors only loosen it.
        """
        dynamics, gamma = self.dynamics, self.dynamics.gamma
        rounding = 200 * ROUNDING * np.abs(rewards).max() / (1 - gamma) ** 2
        while True:
            q = rewards + dynamics.ahead(self.values)
            policy = (np.arange(len(q))[:, None] == q.argmax(0)).astype(float)
            backed_up = q.max(0)
            change = backed_up - self.values
            error = np.ptp(change) / (1 - gamma)
            if error <= max(tolerance, rounding):
                return policy, float(
                    dynamics.start @ self.values + change.max() / (1 - gamma) + rounding / 20
                )
            accuracy = max(error / 100, tolerance / 4) * (1 - gamma)
            self.values = dynamics.values(policy, (policy * rewards).sum(0), backed_up, accuracy)
