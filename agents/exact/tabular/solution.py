"""What `solve` returns, and the proof that goes with it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from safe_acrobot.agents.exact.tabular.dynamics import Dynamics, ordinary_size
from safe_acrobot.agents.exact.tabular.greedy import Greedy
from safe_acrobot.agents.exact.tabular.problem import TabularCMDP

# With no epsilon: the gap as a fraction of the rewards, and a violation as a fraction of its limit.
RELATIVE = 1e-6
EVALUATION = 1e-9  # of what a policy spends and gets back: the rounding in a sum of costs of both signs
MOST_ROUNDING = 1e-4  # of an ordinary return: rounding that is larger excuses no gap
Progress = Callable[[int, float, float], None]


@dataclass(frozen=True)
class Solution:
    """What `solve` returns.

    :param policy: The probability of each action in each state, shape (S, A).
    :param value: Its expected discounted reward.
    :param costs: Its expected discounted costs, shape (K,).
    :param multipliers: The Lagrange multipliers, shape (K,).
    :param gap: No policy within the limits beats `value + gap`.
    :param violation: How far the costs are over their limits, summed.
    :param iterations: Of the outer loop.
    :param inner_iterations: Of all the inner solves.
    :param history: A row (iteration, gap, violation) for some of the iterations.
    :param method: The one that answered: "columns" (column generation), "lp", "arcpo" or "pdo".
    """

    policy: np.ndarray = field(repr=False)
    value: float
    costs: np.ndarray
    multipliers: np.ndarray
    gap: float
    violation: float
    iterations: int
    inner_iterations: int
    history: np.ndarray = field(repr=False)
    method: str = "arcpo"


class ConvergenceError(RuntimeError):
    """The solver stopped before it had proved its answer good enough.

    :param message: The cause.
    :param solution: As far as it got, with its true gap.
    """

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


class Proof:
    """Weak duality: at any multipliers, the best Lagrangian value is at least the optimum."""

    def __init__(self, problem: TabularCMDP, dynamics: Dynamics, epsilon: float | None) -> None:
        self.problem = problem
        self.dynamics = dynamics
        self.epsilon = epsilon
        self.upper_bound = np.inf
        self.multipliers = np.zeros(len(dynamics.limits))
        self.history: list[tuple[int, float, float]] = []
        self.greedy = Greedy(dynamics)
        self._rounding = 0.0
        self._most_rounding = MOST_ROUNDING * ordinary_size(dynamics.rewards) * dynamics.horizon
        self.holds = False  # whether the latest solution is as good as was asked

    def bound(self, multipliers: np.ndarray, tolerance: float, to_beat: float = np.inf) -> None:
        """Find the dual function. The lowest so far is kept as `upper_bound`."""
        rewards = self.dynamics.rewards - self.dynamics.penalty(multipliers)
        bound = self.greedy.solve(rewards, tolerance, to_beat) + float(multipliers @ self.dynamics.limits)
        if bound < self.upper_bound:
            self.upper_bound = bound
            self.multipliers = multipliers.copy()
            self._rounding = self.greedy.rounding

    def allowed_gap(self, earnings: float) -> float:
        """`earnings` is the policy's discounted sum of |reward|."""
        return self.epsilon or RELATIVE * earnings + min(4 * self._rounding, self._most_rounding)

    def errors(self, value: float, costs: np.ndarray) -> tuple[float, float]:
        """The gap and the violation."""
        return max(self.upper_bound - value, 0.0), float(np.maximum(costs - self.dynamics.limits, 0).sum())

    def note(self, iteration: int, gap: float, violation: float, progress: Progress | None) -> None:
        self.history.append((iteration, gap, violation))
        if progress:
            progress(iteration, gap, violation)

    def solution(
        self, occupancy: np.ndarray, elsewhere: np.ndarray, iterations: int, inner: int, method: str
    ) -> Solution:
        """The stationary policy with this occupancy, evaluated afresh. It follows `elsewhere` where never seen."""
        dynamics = self.dynamics
        visits = occupancy.sum(0)
        policy = np.where(visits > 1e-200, occupancy / np.maximum(visits, 1e-200), dynamics.table(elsewhere))
        evaluated = dynamics.occupancy(policy, occupancy)
        value, costs = dynamics.totals(evaluated)
        gap, violation = self.errors(value, costs)
        slack = RELATIVE * dynamics.sizes + EVALUATION * np.array(
            [np.vdot(evaluated, abs(c)) for c in dynamics.costs]
        )
        within = violation <= self.epsilon if self.epsilon else (costs - dynamics.limits <= slack).all()
        self.holds = bool(
            within and gap <= self.allowed_gap(float(np.vdot(evaluated, np.abs(dynamics.rewards))))
        )
        multipliers = np.zeros(len(self.problem.limits))
        multipliers[dynamics.limited] = self.multipliers
        history = np.array(
            [*(row for row in self.history if row[0] < iterations), (iterations, gap, violation)]
        )
        every_cost = np.tensordot(self.problem.costs, evaluated.T, 2)
        return Solution(
            policy.T.copy(),
            value,
            every_cost,
            multipliers,
            gap,
            violation,
            iterations,
            inner,
            history,
            method,
        )
