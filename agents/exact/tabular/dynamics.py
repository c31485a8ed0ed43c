"""Values and occupancy measures of a policy. Tables here are (A, S): NumPy is quickest along long rows."""

import numpy as np
from scipy import sparse

from safe_acrobot.agents.exact.tabular import endings
from safe_acrobot.agents.exact.tabular.chains import ROUNDING, Chain, SolverChoice
from safe_acrobot.agents.exact.tabular.problem import TabularCMDP

TINY = 260  # states: so few that SciPy's sparse bookkeeping would take longer than dense arithmetic
ZERO_LIMIT_SIZE = 1e-7  # of the most that a cost could add up to: the size of a limit of 0
HUGE = 1e5  # a gap of this ratio between the sizes in a table separates the huge from the ordinary


def ordinary_size(table: np.ndarray, at_least: float = 0.0) -> float:
    """The largest magnitude below the table's first huge gap, or simply the largest if it has no such gap.

    :param at_least: A size that is known to be ordinary, such as that of the limit on this cost.
    """
    sizes = np.abs(table[table != 0])
    if sizes.max(initial=0) <= HUGE * max(sizes.min(initial=np.inf), at_least):
        return float(sizes.max(initial=0))
    least = max(at_least, float(np.quantile(sizes, 0.1, method="lower")))  # a few tiny entries set no scale
    sizes = np.unique(np.append(sizes[sizes > least], least))
    gaps = np.flatnonzero(sizes[1:] > HUGE * sizes[:-1])
    return float(sizes[gaps[0]] if len(gaps) else sizes.max(initial=0))


class Dynamics:
    """A problem's tables, without the costs that have no limit. A policy is (A, S), or an action for each state.

    `horizon` is 1 / (1 - γ). With γ = 1 it is the longest expected episode of `first_actions`.
    """

    def __init__(self, problem: TabularCMDP) -> None:
        self.gamma = problem.gamma
        self.start = problem.start
        self.limited = np.flatnonzero(np.isfinite(problem.limits))
        self.limits = problem.limits[self.limited]
        self.rewards = problem.rewards.T.copy()
        self.costs = problem.costs[self.limited].transpose(0, 2, 1).copy()
        self.shape = self.rewards.shape
        self.states = np.arange(problem.num_states)
        self._flat_costs = self.costs.reshape(-1, self.rewards.size)
        self.rows = problem.rows[np.arange(self.rewards.size).reshape(self.shape[::-1]).T.ravel()]
        if sparse.issparse(self.rows) and len(self.start) <= TINY:
            self.rows = self.rows.toarray()
        self.reward_range = float(np.ptp(self.rewards)) or 1.0
        self.cost_ranges = np.array([np.ptp(cost) or 1.0 for cost in self.costs])
        self._solver_choice = SolverChoice()
        self.first_actions = self.rewards.argmax(0)
        self.endings = problem.endings
        self.horizon = 1 / (1 - self.gamma) if self.endings is None else self._undiscounted(self.endings)
        most = self.horizon * np.array(list(map(ordinary_size, self.costs, np.abs(self.limits))))
        self.sizes = np.abs(self.limits) + ZERO_LIMIT_SIZE * most  # what each limit is met relative to
        self.sizes[self.sizes == 0] = 1.0

    def _undiscounted(self, ends: endings.Endings) -> float:
        is_running = (~ends.idle).astype(float)
        self.rows = sparse.diags_array(np.tile(is_running, self.shape[0])) @ self.rows
        self._always_ends = ((self.rows @ ends.idle.astype(float) > 0).reshape(self.shape) | ends.idle).all()
        self.first_actions = ends.way_out
        self.horizon = 1.0
        return max(1.0, float(self.chain(ends.way_out).values(is_running, np.zeros(len(self.states))).max()))

    @property
    def uniform(self) -> np.ndarray:
        allowed = np.ones(self.shape) if self.endings is None else self.endings.allowed.T
        return allowed / allowed.sum(0)

    def table(self, policy: np.ndarray) -> np.ndarray:
        return policy if policy.ndim == 2 else (np.arange(self.shape[0])[:, None] == policy).astype(float)

    def penalty(self, multipliers: np.ndarray) -> np.ndarray:
        return multipliers.dot(self._flat_costs).reshape(self.shape)

    def totals(self, occupancy: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the costs of an occupancy measure."""
        return float(np.vdot(occupancy, self.rewards)), self._flat_costs.dot(occupancy.ravel())

    def ahead(self, values: np.ndarray) -> np.ndarray:
        """γ E[V(s')] for each action and state."""
        return (self.rows @ (self.gamma * values)).reshape(self.shape)

    def chain(self, policy: np.ndarray) -> Chain:
        """Raises `Endless` if γ is 1 and the policy's episodes may go on for ever."""
        if policy.ndim == 1:
            matrix = self.rows[policy.astype(np.intp) * self.shape[1] + self.states]
            matrix *= self.gamma
        elif not sparse.issparse(self.rows):
            matrix = self.gamma * np.einsum("as,ast->st", policy, self.rows.reshape(*self.shape, -1))
        else:
            # Actions that the policy all but never takes are left out, which is most of them when τ is small.
            actions, states = np.array(np.nonzero(policy > ROUNDING / 10), np.int32)
            weights = self.gamma * policy[actions, states], (states, actions * self.shape[1] + states)
            matrix = sparse.csr_array(weights, shape=self.rows.shape[::-1]) @ self.rows
        if (
            self.endings is not None
            and not self._always_ends
            and not endings.all_reach(matrix, self.endings.idle)
        ):
            raise endings.Endless
        return Chain(matrix, self.gamma, self.horizon, self._solver_choice)

    def values(
        self, policy: np.ndarray, rewards: np.ndarray, guess: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """V = rewards + γ P V for rewards (S,), to within `tolerance` in each state."""
        return self.chain(policy).values(rewards, guess, tolerance)

    def occupancy(
        self, policy: np.ndarray, guess: np.ndarray | None = None, tolerance: float = 0.0
    ) -> np.ndarray:
        """Discounted visits to each action and state, with a summed error within `tolerance`."""
        first = self.start * self.horizon if guess is None else guess.sum(0)
        return self.chain(policy).visits(self.start, first, tolerance) * self.table(policy)
