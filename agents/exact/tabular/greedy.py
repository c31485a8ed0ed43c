"""Policy iteration with no entropy: the best policy for fixed rewards, and a proof that none is better."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from safe_acrobot.agents.exact.tabular.chains import ROUNDING
from safe_acrobot.agents.exact.tabular.endings import Endless
from safe_acrobot.agents.exact.tabular.model import Column, Planner

if TYPE_CHECKING:
    from safe_acrobot.agents.exact.tabular.dynamics import Dynamics

TIE = 20 * ROUNDING  # of the largest value: an action must be better by more than this to be taken
SWEEPS = 4  # of value iteration after each evaluation, which spread values along a chain
MOST_SWEEPS = 32  # or, on a very long chain, as many as there have been evaluations
SLOW_STEPS = 3  # after so many evaluations the sweeps double each time
MOST_STEPS = 2000


class Greedy(Planner):
    def __init__(self, dynamics: "Dynamics") -> None:
        super().__init__(dynamics)
        self.dynamics = dynamics
        self._values = np.zeros(len(dynamics.states))
        self._visits = dynamics.start * dynamics.horizon
        self._loop: Column | None = None
        self._follow(dynamics.first_actions)

    def _follow(self, actions: np.ndarray) -> None:
        self._chain = self.dynamics.chain(actions)
        self.actions = actions

    def restrict(self, allowed: np.ndarray, actions: np.ndarray) -> None:
        super().restrict(allowed, actions)
        self._values = np.zeros_like(self._values)
        self._follow(actions)

    def _improved(self, q: np.ndarray, tie: float) -> np.ndarray | None:
        """None if no action changes."""
        if not len(better := np.flatnonzero(q.max(0) > q[self.actions, self.dynamics.states] + tie)):
            return None
        actions = self.actions.astype(np.intp)
        actions[better] = q[:, better].argmax(0)
        return actions

    def solve(self, rewards: np.ndarray, tolerance: float, to_beat: float = np.inf) -> float:
        """For any V, the optimum is at most start · V + max(TV - V) / (1 - γ), so errors only loosen it.

        Once the value is over `to_beat`, a step that gains little beside that lead is the last.
        """
        dynamics = self.dynamics
        before = -np.inf
        rewards = rewards + self.barred
        self._loop = None
        noise = TIE
        for step in range(MOST_STEPS):
            self._values = self._chain.values(
                rewards[self.actions, dynamics.states], self._values, tolerance / 4
            )
            q = rewards + dynamics.ahead(self._values)
            value = float(dynamics.start @ self._values)
            tie = noise * float(np.abs(self._values).max())
            self.rounding = 4 * tie * dynamics.horizon
            residual = max(0.0, float((q.max(0) - self._values).max()))
            bellman_gap = residual * dynamics.horizon + self.rounding / 40
            improved = self._improved(q, tie)
            settled = improved is None or (bellman_gap <= tolerance and dynamics.gamma < 1)
            if improved is None or settled or value - before < (value - to_beat) / 2:
                break
            before = value
            self.evaluations += 1
            for _ in range(min(max(MOST_SWEEPS, step), SWEEPS << min(8, max(0, step - SLOW_STEPS)))):
                q = rewards + dynamics.ahead(q.max(0))
            self._values = q.max(0)
            # With γ = 1, only a step that gains on the policy's own values shows a loop that pays.
            with contextlib.suppress(Endless):
                if (further := self._improved(q, tie)) is not None:
                    self._follow(further)
                    continue
            try:
                self._follow(improved)
            except Endless:
                loop, gain = dynamics.best_loop(improved, rewards)
                if gain > 0:
                    self._loop = loop
                    return np.inf
                noise *= 10  # the step was rounding
        return value + bellman_gap if settled or dynamics.gamma < 1 else np.inf

    def column(self) -> Column:
        loop, self._loop = self._loop, None
        if loop is not None:
            return loop
        self._visits = self._chain.visits(self.dynamics.start * self.dynamics.running, self._visits)
        return Column(self.actions, self._visits)

    def advantages(self, rewards: np.ndarray) -> np.ndarray:
        return rewards + self.dynamics.ahead(self._values) - self._values
