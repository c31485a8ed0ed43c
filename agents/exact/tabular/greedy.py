"""Policy iteration with no entropy: the best policy for fixed rewards, and a proof that none is better."""

import contextlib

import numpy as np

from safe_acrobot.agents.exact.tabular.chains import ROUNDING
from safe_acrobot.agents.exact.tabular.dynamics import Dynamics
from safe_acrobot.agents.exact.tabular.endings import Endless

TIE = 20 * ROUNDING  # of the largest value: an action must be better by more than this to be taken
SWEEPS = 4  # of value iteration after each evaluation, which spread values along a chain
MOST_SWEEPS = 256
SLOW_STEPS = 3  # after so many evaluations the sweeps double each time
MOST_STEPS = 2000


class Greedy:
    """Each call starts from the last one's `actions`."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.values = np.zeros(dynamics.shape[1])
        self.evaluations = 0
        self.rounding = 0.0  # of the latest bound
        self.follow(dynamics.first_actions)

    def follow(self, actions: np.ndarray) -> None:
        self.actions = actions
        self.chain = self.dynamics.chain(actions)

    def _improve(self, q: np.ndarray, tie: float) -> bool:
        """Returns whether any action changed."""
        if len(better := np.flatnonzero(q.max(0) > q[self.actions, self.dynamics.states] + tie)):
            actions = self.actions.copy()
            actions[better] = q[:, better].argmax(0)
            self.follow(actions)
        return bool(len(better))

    def solve(self, rewards: np.ndarray, tolerance: float, to_beat: float = np.inf) -> float:
        """Find a policy within `tolerance` of the best. Returns a number that no policy's value exceeds.

        For any V, the optimum is at most start · V + max(TV - V) / (1 - γ), so errors only loosen it.
        Once the value is over `to_beat`, a step that gains little beside that lead is the last.
        """
        dynamics = self.dynamics
        before = -np.inf
        accuracy = tolerance / 4
        if dynamics.endings is not None:
            rewards = np.where(dynamics.endings.idle, 0.0, rewards)
            rewards = np.where(dynamics.endings.allowed.T, rewards, -np.inf)
        for step in range(MOST_STEPS):
            self.values = self.chain.values(rewards[self.actions, dynamics.states], self.values, accuracy)
            q = rewards + dynamics.ahead(self.values)
            value = float(dynamics.start @ self.values)
            best = q.max(0)
            current = q[self.actions, dynamics.states]
            tie = TIE * float(np.abs(self.values).max())
            self.rounding = 4 * tie * dynamics.horizon
            bellman_gap = max(0.0, float((best - self.values).max())) * dynamics.horizon + self.rounding / 40
            settled = (best - current).max() <= tie or (bellman_gap <= tolerance and dynamics.gamma < 1)
            if settled or value - before < (value - to_beat) / 2:
                break
            before = value
            sweeps = min(MOST_SWEEPS, SWEEPS << min(8, max(0, step - SLOW_STEPS)))
            far = q
            for _ in range(sweeps):
                far = rewards + dynamics.ahead(far.max(0))
            self.values = far.max(0)
            self.evaluations = self.evaluations + 1
            # With γ = 1, only a step that gains on the policy's own values is sure to keep episodes finite.
            with contextlib.suppress(Endless):
                if self._improve(far, tie):
                    continue
            self._improve(q, tie)
        return value + bellman_gap if settled or dynamics.gamma < 1 else np.inf
