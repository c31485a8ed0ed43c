"""The long-run mean for a step: multichain policy iteration (Puterman, 1994, chapter 9)."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from safe_acrobot.agents.exact.tabular.dynamics import Dynamics, chain_matrix
from safe_acrobot.agents.exact.tabular.greedy import MOST_STEPS, TIE
from safe_acrobot.agents.exact.tabular.long_run import LongRun
from safe_acrobot.agents.exact.tabular.model import Column, Model, Planner
from safe_acrobot.agents.exact.tabular.problem import TabularCMDP

NEAR_ONE = 1 - 1e-6  # the best policy at this discount is found quickly, and is a close start
SAME_GAIN = 1e-11  # of the largest reward


class Average(Model):
    def __init__(self, problem: TabularCMDP, usable: np.ndarray) -> None:
        super().__init__(problem, usable)
        self.rows = sparse.csr_array(self.rows)
        self.discounted = Dynamics(problem, usable, NEAR_ONE)
        self.owners = np.repeat(np.arange(self.rewards.size), np.diff(self.rows.indptr))  # each entry's row
        self.lasting, self.components = self._end_components()
        self.set_horizon(1.0)

    def _end_components(self) -> tuple[np.ndarray, np.ndarray]:
        """The actions that a policy can take for ever, and a label for each set of states that it can then stay in."""
        lasting = self.allowed
        while True:
            labels = csgraph.connected_components(
                chain_matrix(self.rows, 1.0 * lasting), connection="strong"
            )[1]
            leaves = labels[self.rows.indices] != labels[self.owners % len(self.states)]
            staying = lasting & (self.by_action(leaves) == 0)
            if (staying == lasting).all():
                return lasting, labels
            lasting = staying

    def by_action(self, entries: np.ndarray) -> np.ndarray:
        """Sums a number for each entry of `rows`."""
        return np.bincount(self.owners, entries, self.rewards.size).reshape(self.shape)

    def differences(self, values: np.ndarray) -> np.ndarray:
        """For each entry of `rows`: the next state's value less this one's."""
        return values[self.rows.indices] - values[self.owners % len(values)]

    def planner(self) -> Planner:
        return Multichain(self)

    def evaluate(self, policy: np.ndarray) -> tuple[np.ndarray, float]:
        chain = LongRun(chain_matrix(self.rows, policy))
        visits, passing = chain.visits(self.start)
        return policy * visits, chain.error(visits, passing)

    def flow(self) -> tuple[Any, np.ndarray]:
        """After Hordijk and Kallenberg (1984). The other variables are the visits before the long run."""
        balance = self.leaving() - self.rows.T
        return sparse.block_array([[balance, None], [self.leaving(), balance]]), np.pad(
            self.start, (len(self.start), 0)
        )


class Multichain(Planner):
    def __init__(self, model: Average) -> None:
        super().__init__(model)
        self.model = model
        self._discounted = model.discounted.planner()
        self.solve(model.rewards, 0.0)

    def restrict(self, allowed: np.ndarray, actions: np.ndarray) -> None:
        super().restrict(allowed, actions)
        self._discounted.restrict(allowed, actions)

    def _rises(self, gains: np.ndarray, same: float) -> np.ndarray:
        """From -1 to 1: whether each action leads to a higher gain. Any chance counts, since it can be repeated."""
        model = self.model
        steps = model.differences(gains)
        steps *= model.rows.data * (np.abs(steps) > same)
        rises = model.by_action(steps) / np.maximum(model.by_action(np.abs(steps)), 1e-300)
        rises[self.actions, model.states] = 0
        return np.where(np.abs(rises) > 1e-9, rises, 0.0) + self.barred

    def solve(self, rewards: np.ndarray, tolerance: float, to_beat: float = np.inf) -> float:
        """If no action raises the gain, no policy beats it by more than the Bellman residual in an end component."""
        model = self.model
        self._discounted.solve(rewards, 0.0)
        actions = self._discounted.actions
        largest = float(np.abs(rewards[self.barred == 0]).max())
        for _ in range(MOST_STEPS):
            self.actions = actions
            self.evaluations += 1
            self._chain = LongRun(chain_matrix(model.rows, actions))
            self._gains, self._bias = self._chain.values(rewards[actions, model.states])
            rises = self._rises(self._gains, SAME_GAIN * largest)
            steps = model.rows.data * model.differences(self._bias)
            ahead = rewards + model.by_action(steps)
            noise = TIE * (
                largest + (model.rows @ np.abs(self._bias)).reshape(model.shape) + np.abs(self._bias)
            )
            better = np.where(rises == 0, ahead - ahead[actions, model.states] - 10 * noise, -np.inf)
            better = rises if (rises > 0).any() else better
            if not (better > 0).any():
                break
            actions = np.where((better > 0).any(0), better.argmax(0), actions)
        else:
            return np.inf
        lowest = np.full(len(model.states), np.inf)
        np.minimum.at(lowest, model.components, self._gains)
        lasting = model.lasting & (self.barred == 0)
        self.rounding = TIE * float(largest + model.by_action(np.abs(steps))[lasting].max())
        residual = (ahead + self.rounding - lowest[model.components])[lasting].max()
        return float(model.start @ self._gains + max(residual, 0))

    def column(self) -> Column:
        visits, passing = self._chain.visits(self.model.start)
        return Column(self.actions, visits, passing=passing)

    def advantages(self, rewards: np.ndarray) -> np.ndarray:
        ahead = (self.model.rows @ self._bias).reshape(self.model.shape)
        return rewards + ahead - self._bias - self.model.start @ self._gains
