"""What `solve` returns, and the proof that goes with it."""

from dataclasses import dataclass, field

import numpy as np

from safe_acrobot.agents.exact.dynamics import Dynamics
from safe_acrobot.agents.exact.inner import Greedy
from safe_acrobot.agents.exact.problem import TabularCMDP


@dataclass(frozen=True)
class Solution:
    """`value` and `costs` are those of `policy` (S, A). No policy within the limits beats `value + gap`."""

    policy: np.ndarray = field(repr=False)
    value: float
    costs: np.ndarray
    multipliers: np.ndarray
    gap: float
    violation: float  # summed over the limits
    iterations: int
    inner_iterations: int
    history: np.ndarray = field(repr=False)  # a row (iteration, gap, violation) for some of the iterations


class ConvergenceError(RuntimeError):
    """`max_iterations` passed first. `solution` is as far as the solver got, with its true gap."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


class Proof:
    """Weak duality: at any multipliers, the best Lagrangian value is at least the optimum."""

    def __init__(self, problem: TabularCMDP, dynamics: Dynamics, epsilon: float) -> None:
        self.problem, self.dynamics, self.epsilon = problem, dynamics, epsilon
        self.ceiling, self.multipliers = np.inf, np.zeros(len(dynamics.limits))
        self.history: list[tuple[int, float, float]] = []
        self._greedy = Greedy(dynamics)

    def bound(self, multipliers: np.ndarray, tolerance: float = 0.0) -> float:
        """The dual function. The lowest so far is kept as `ceiling`."""
        rewards = self.dynamics.rewards - self.dynamics.penalty(multipliers)
        best = self._greedy.solve(rewards, max(tolerance, self.epsilon / 50))[1]
        bound = best + float(multipliers @ self.dynamics.limits)
        if bound < self.ceiling:
            self.ceiling, self.multipliers = bound, multipliers.copy()
        return bound

    def errors(self, value: float, costs: np.ndarray) -> tuple[float, float]:
        """The gap and the violation."""
        return max(self.ceiling - value, 0.0), float(np.maximum(costs - self.dynamics.limits, 0).sum())

    def solution(self, occupancy: np.ndarray, elsewhere: np.ndarray, iterations: int, inner: int) -> Solution:
        """The stationary policy with this occupancy, evaluated afresh. It follows `elsewhere` where never seen."""
        visits = occupancy.sum(0)
        policy = np.where(visits > 1e-200, occupancy / np.maximum(visits, 1e-200), elsewhere)
        own = self.dynamics.occupancy(policy, occupancy)
        value, costs = self.dynamics.totals(own)
        gap, violation = self.errors(value, costs)
        multipliers = np.zeros(len(self.problem.limits))
        multipliers[self.dynamics.limited] = self.multipliers
        history = np.array(
            [*(row for row in self.history if row[0] < iterations), (iterations, gap, violation)]
        )
        every_cost = np.tensordot(self.problem.costs, own.T, 2)
        return Solution(
            policy.T.copy(), value, every_cost, multipliers, gap, violation, iterations, inner, history
        )
