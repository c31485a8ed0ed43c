"""What every criterion shares. Tables here are (A, S), or (horizon, A, S): NumPy is quickest along long rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from safe_acrobot.agents.exact.tabular.forbidden import ordinary_size
from safe_acrobot.agents.exact.tabular.problem import TabularCMDP

ZERO_LIMIT_SIZE = 1e-7  # of the most that a cost could add up to: the size of a limit of 0
LARGEST_TOTAL = 1e150  # so that a product of two does not overflow
DENSE_ENTRIES = 40_000  # up to here a dense product is quicker than SciPy's sparse bookkeeping
DENSE_SHARE = 0.15  # and so it is if this share of the entries is not 0


class Column(NamedTuple):
    """A deterministic policy, with its visits to each state. With γ = 1 it may be a loop, to be repeated at will."""

    actions: np.ndarray
    visits: np.ndarray
    is_loop: bool = False
    passing: np.ndarray | None = None  # with `average`: the visits before the long run


class Planner:
    """Finds the best deterministic policy for fixed rewards, starting from its last `actions`."""

    actions: np.ndarray
    evaluations = 0
    rounding = 0.0  # of the latest bound

    def __init__(self, model: "Model") -> None:
        self.barred = model.barred

    def solve(self, rewards: np.ndarray, tolerance: float, to_beat: float = np.inf) -> float:
        """Find a policy within `tolerance` of the best. Returns a number that no policy's value exceeds.

        Once the value is over `to_beat`, it may stop sooner.
        """
        raise NotImplementedError

    def column(self) -> Column:
        """What the latest `solve` found. A loop is given once, and after that the last policy whose episodes end."""
        raise NotImplementedError

    def advantages(self, rewards: np.ndarray) -> np.ndarray:
        """Rewards that give every policy the same value as these do, less a constant. The best actions' are near 0."""
        raise NotImplementedError

    def restrict(self, allowed: np.ndarray, actions: np.ndarray) -> None:
        """From now on it chooses among the `allowed`, starting from these `actions`."""
        self.barred = np.where(allowed, 0.0, -np.inf)
        self.actions = actions


class Model:
    """A problem's tables, without the costs that have no limit. A policy is a table, or an action for each state.

    `horizon` is about how many steps count in a value. `rows` is (A*S, S).
    """

    horizon: float
    loop_rounding = 0.0  # with γ = 1: a loop that gains this fraction of what it earns and spends breaks even

    def __init__(self, problem: TabularCMDP, usable: np.ndarray) -> None:
        self.problem = problem
        self.gamma = problem.gamma
        self.start = problem.start
        self.states = np.arange(problem.num_states)
        self.limited = np.flatnonzero(np.isfinite(problem.limits))
        self.limits = problem.limits[self.limited]
        ever = usable.reshape(-1, *problem.rewards.shape).any(0)
        self.rewards = (problem.rewards * ever).T.copy()
        self.costs = (problem.costs[self.limited] * ever).transpose(0, 2, 1).copy()
        self.shape: tuple[int, ...] = self.rewards.shape
        self._flat_costs = self.costs.reshape(-1, self.rewards.size)
        # No policy comes to a state that has no usable action, but it must name one there.
        spare = np.arange(problem.num_actions) == problem.allowed.argmax(1)[:, None]
        self.allowed = np.ascontiguousarray(
            np.where(usable.any(-1, keepdims=True), usable, spare).swapaxes(-1, -2)
        )
        rows = problem.rows[np.arange(self.rewards.size).reshape(self.shape[::-1]).T.ravel()]
        entries = rows.nnz if sparse.issparse(rows) else np.count_nonzero(rows)
        if self.rewards.size * len(self.states) > max(DENSE_ENTRIES, entries / DENSE_SHARE):
            self.rows: Any = sparse.csr_array(rows)
        else:
            self.rows = rows.toarray() if sparse.issparse(rows) else rows

    def set_horizon(self, horizon: float) -> None:
        self.horizon = horizon
        largest = max(np.abs(self.rewards).max(), np.abs(self.costs).max(initial=0))
        if largest > LARGEST_TOTAL / horizon:
            raise ValueError(
                f"the values would overflow, since a reward or cost is {largest:.3g}: use larger units"
            )
        most = horizon * np.array(list(map(ordinary_size, self.costs, np.abs(self.limits))))
        self.sizes = np.abs(self.limits) + ZERO_LIMIT_SIZE * most  # the unit of each limit
        self.sizes[self.sizes == 0] = 1.0

    @property
    def barred(self) -> np.ndarray:
        return np.where(self.allowed, 0.0, -np.inf)

    def table(self, policy: np.ndarray) -> np.ndarray:
        if policy.ndim == len(self.shape):
            return policy
        return (np.arange(self.shape[-2])[:, None] == policy[..., None, :]).astype(float)

    def priced(self, rewards: np.ndarray | float, multipliers: np.ndarray) -> np.ndarray:
        """The Lagrangian's rewards."""
        table = rewards - multipliers.dot(self._flat_costs).reshape(self.rewards.shape)
        if self.loop_rounding:
            gross = np.abs(rewards) + np.abs(multipliers).dot(np.abs(self._flat_costs)).reshape(self.shape)
            table -= self.loop_rounding * gross
        return table

    def totals(self, occupancy: np.ndarray, gross: bool = False) -> tuple[float, np.ndarray]:
        """The value and the costs of an occupancy measure. With `gross`, those of the entries' magnitudes."""
        summed = occupancy.reshape(-1, self.rewards.size).sum(0)
        rewards, costs = (
            (np.abs(self.rewards), np.abs(self._flat_costs)) if gross else (self.rewards, self._flat_costs)
        )
        return float(np.vdot(summed, rewards)), costs.dot(summed)

    def spread(self, actions: np.ndarray, visits: np.ndarray) -> np.ndarray:
        """The occupancy measure of a deterministic policy with these visits."""
        return self.table(actions) * visits[..., None, :]

    def leaving(self) -> sparse.csr_array:
        """It sums an (A, S) table over the actions."""
        return sparse.csr_array(sparse.hstack([sparse.eye_array(len(self.states))] * self.shape[-2]))

    def planner(self) -> Planner:
        raise NotImplementedError

    def evaluate(self, policy: np.ndarray) -> tuple[np.ndarray, float]:
        """A policy's occupancy measure, and its relative error."""
        raise NotImplementedError

    def flow(self) -> tuple[Any, np.ndarray]:
        """The equalities that hold for an occupancy measure, which is the first of their variables."""
        raise NotImplementedError
