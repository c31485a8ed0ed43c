"""Values and occupancy measures of a policy. Tables here are (A, S): NumPy is quickest along long rows."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from safe_acrobot.agents.exact.problem import TabularCMDP

DIRECT_STATES = 400  # up to here a dense problem is solved by factorisation
SPARSE_DIRECT_STATES = 3000  # beyond this the factors of a random graph fill in
ROUNDING = 1e-15


class Dynamics:
    """A problem's tables, without the costs that have no limit."""

    def __init__(self, problem: TabularCMDP) -> None:
        self.gamma, self.start = problem.gamma, problem.start
        self.limited = np.flatnonzero(np.isfinite(problem.limits))
        self.limits, self.rewards = problem.limits[self.limited], problem.rewards.T.copy()
        self.costs = problem.costs[self.limited].transpose(0, 2, 1).copy()
        self.shape = self.rewards.shape
        self._flat_costs = self.costs.reshape(-1, self.rewards.size)
        self._rows = problem.rows[np.arange(self.rewards.size).reshape(self.shape[::-1]).T.ravel()]
        self.uniform = np.full(self.shape, 1 / self.shape[0])
        self.reward_range = float(np.ptp(self.rewards)) or 1.0
        self.cost_ranges = np.array([np.ptp(cost) or 1.0 for cost in self.costs])
        self._krylov = sparse.issparse(self._rows) or len(self.start) > DIRECT_STATES

    def penalty(self, multipliers: np.ndarray) -> np.ndarray:
        return multipliers.dot(self._flat_costs).reshape(self.shape)

    def totals(self, occupancy: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the costs of an occupancy measure."""
        return float(np.vdot(occupancy, self.rewards)), self._flat_costs.dot(occupancy.ravel())

    def ahead(self, values: np.ndarray) -> np.ndarray:
        """γ E[V(s')] for each action and state."""
        return (self._rows @ (self.gamma * values)).reshape(self.shape)

    def _chain(self, policy: np.ndarray) -> np.ndarray | sparse.csr_array:
        """γ P under the policy, (S, S)."""
        if not sparse.issparse(self._rows):
            return self.gamma * np.einsum("as,ast->st", policy, self._rows.reshape(*self.shape, -1))
        # Actions that the policy all but never takes are left out, which is most of them when τ is small.
        actions, states = np.nonzero(policy > ROUNDING / 10)
        weights = self.gamma * policy[actions, states], (states, actions * self.shape[1] + states)
        return sparse.csr_array(weights, shape=self._rows.shape[::-1]) @ self._rows

    def values(
        self, policy: np.ndarray, rewards: np.ndarray, guess: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """V = rewards + γ P V for rewards (S,), to within `tolerance` in each state."""
        return self._solve(self._chain(policy), rewards, guess, tolerance, lambda x: np.abs(x).max())

    def occupancy(
        self, policy: np.ndarray, guess: np.ndarray | None = None, tolerance: float = 0.0
    ) -> np.ndarray:
        """Discounted visits to each action and state, with a summed error within `tolerance`."""
        first = self.start / (1 - self.gamma) if guess is None else guess.sum(0)
        visits = self._solve(self._chain(policy).T, self.start, first, tolerance, lambda x: np.abs(x).sum())
        return np.maximum(visits, 0) * policy

    def _solve(
        self,
        chain: np.ndarray | sparse.sparray,
        source: np.ndarray,
        x: np.ndarray,
        tolerance: float,
        norm: Callable[[np.ndarray], float],
    ) -> np.ndarray:
        """x = source + chain @ x, where `chain` contracts `norm` by γ."""
        size = len(x)
        if not self._krylov:
            return np.linalg.solve(np.eye(size) - chain, source)
        target = max(tolerance * (1 - self.gamma), 20 * ROUNDING * norm(source) / (1 - self.gamma), 1e-300)
        operator = linalg.LinearOperator((size, size), lambda v: v - chain @ v, dtype=float)
        residual = source - operator @ x
        for _ in range(4):
            if (error := norm(residual)) <= target:
                return x
            with np.errstate(all="ignore"):
                step = linalg.bicgstab(
                    operator, residual / error, rtol=max(0.3 * target / error, 1e-14), maxiter=200
                )[0]
                after = source - operator @ (x + error * step)
            if not norm(after) < error:  # BiCGSTAB can break down, as on a deterministic chain
                break
            x, residual = x + error * step, after
        if norm(residual) > target and size <= SPARSE_DIRECT_STATES and sparse.issparse(chain):
            return linalg.spsolve((sparse.eye_array(size) - chain).tocsc(), source)
        while norm(residual) > target:
            x, residual = x + residual, chain @ residual
        return x
