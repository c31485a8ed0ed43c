"""A discounted sum, or with γ = 1 the total of an episode that ends: a policy's values and its occupancy measure."""

from typing import Any

import numpy as np
from scipy import sparse

from safe_acrobot.agents.exact.tabular import endings
from safe_acrobot.agents.exact.tabular.chains import ROUNDING, Band, Chain, SolverChoice
from safe_acrobot.agents.exact.tabular.greedy import Greedy
from safe_acrobot.agents.exact.tabular.long_run import LongRun
from safe_acrobot.agents.exact.tabular.model import Column, Model, Planner
from safe_acrobot.agents.exact.tabular.problem import TabularCMDP

LOOP_ROUNDING = 1e-12


def chain_matrix(rows: Any, policy: np.ndarray, least: float = 0.0) -> Any:
    """A policy's transitions, (S, S). A sparse one leaves out the actions whose probability is at most `least`."""
    size = rows.shape[1]
    if policy.ndim == 1:
        return rows[policy.astype(np.intp) * size + np.arange(size)]
    if not sparse.issparse(rows):
        return np.einsum("as,ast->st", policy, rows.reshape(*policy.shape, -1))
    actions, states = np.array(np.nonzero(policy > least), np.int32)
    return (
        sparse.csr_array((policy[actions, states], (states, actions * size + states)), rows.shape[::-1])
        @ rows
    )


class Dynamics(Model):
    """`horizon` is 1 / (1 - γ). With γ = 1 it is the longest expected episode of `first_actions`. `rows` is γP."""

    def __init__(self, problem: TabularCMDP, usable: np.ndarray, gamma: float | None = None) -> None:
        super().__init__(problem, usable)
        self.gamma = problem.gamma if gamma is None else gamma
        self.rows = self.gamma * self.rows
        self.first_actions = (self.rewards + self.barred).argmax(0)
        self.running = np.ones(len(self.states), bool)
        if (ends := problem.endings(usable)) is not None:
            self._drop_ended_states(ends)
        self._solver_choice = SolverChoice(band=Band.of(self.rows))
        self.horizon = 1.0
        if ends is None:
            self.set_horizon(1 / (1 - self.gamma))
        else:
            lengths = self.chain(ends.way_out).values(1.0 * self.running, np.zeros(len(self.states)))
            self.set_horizon(max(1.0, float(lengths.max())))

    def _drop_ended_states(self, ends: endings.Endings) -> None:
        self.running = ~ends.idle
        self.allowed = np.ascontiguousarray(ends.allowed.T)
        self.first_actions = ends.way_out
        self.rewards *= self.running
        self.costs *= self.running
        self._exits = (self.rows @ (1.0 * ends.idle) > 0).reshape(self.shape) | ends.idle
        self.loop_rounding = 0.0 if self._exits[self.allowed].all() else LOOP_ROUNDING
        kept = sparse.diags_array(1.0 * self.running)
        self.rows = sparse.diags_array(np.tile(1.0 * self.running, self.shape[0])) @ self.rows @ kept

    def planner(self) -> Planner:
        return Greedy(self)

    def ahead(self, values: np.ndarray) -> np.ndarray:
        """γ E[V(s')] for each action and state."""
        return (self.rows @ values).reshape(self.shape)

    def _can_exit(self, policy: np.ndarray) -> np.ndarray:
        return np.asarray((self._exits & (self.table(policy) > 0)).any(0))

    def chain(self, policy: np.ndarray, least: float = 0.0) -> Chain:
        """Raises `Endless` if γ is 1 and the policy's episodes may go on for ever."""
        matrix = chain_matrix(self.rows, policy, least)
        if self.loop_rounding and np.isinf(endings.steps_to(matrix, self._can_exit(policy))).any():
            raise endings.Endless
        return Chain(matrix, self.gamma, self.horizon, self._solver_choice)

    def best_loop(self, actions: np.ndarray, rewards: np.ndarray) -> tuple[Column, float]:
        """Of a policy whose episodes may go on for ever, with its mean reward for a step."""
        chain = LongRun(chain_matrix(self.rows, actions), self._can_exit(actions))
        visits = chain.stationary(np.ones(chain.classes.max() + 1))
        gains = np.bincount(chain.classes, (visits * rewards[actions, self.states])[chain.recurrent])
        visits[chain.recurrent[chain.classes != gains.argmax()]] = 0
        return Column(actions, self.horizon * visits, is_loop=True), float(gains.max())

    def values(
        self, policy: np.ndarray, rewards: np.ndarray, guess: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """V = rewards + γ P V for rewards (S,), to within `tolerance` in each state."""
        return self.chain(policy, ROUNDING / 10).values(rewards, guess, tolerance)

    def occupancy(
        self, policy: np.ndarray, guess: np.ndarray | None = None, tolerance: float = 0.0
    ) -> np.ndarray:
        """Discounted visits to each action and state, with a summed error within `tolerance`."""
        first = self.start * self.horizon if guess is None else guess.sum(0)
        # Actions that the policy all but never takes are left out, which is most of them when τ is small.
        chain = self.chain(policy, ROUNDING / 10 if tolerance else 0.0)
        return chain.visits(self.start * self.running, first, tolerance) * self.table(policy)

    def evaluate(self, policy: np.ndarray) -> tuple[np.ndarray, float]:
        occupancy = self.occupancy(policy)
        imbalance = self.start * self.running + occupancy.ravel() @ self.rows - occupancy.sum(0)
        steps = occupancy.sum()
        if self.gamma == 1:  # a few long episodes magnify rounding, however short the rest are
            remaining = self.values(policy, 1.0 * self.running, np.zeros(len(self.states)), 0.1)
            steps = np.abs(remaining[occupancy.any(0)]).max(initial=0)
        return occupancy, float(np.abs(imbalance).sum() + np.finfo(float).eps * steps)

    def flow(self) -> tuple[Any, np.ndarray]:
        return self.leaving() - sparse.csr_array(self.rows).T, self.start * self.running
