"""A fixed number of steps: backward induction, with one copy of the transitions for them all."""

from typing import Any

import numpy as np
from scipy import sparse

from safe_acrobot.agents.exact.tabular.chains import ROUNDING
from safe_acrobot.agents.exact.tabular.model import Column, Model, Planner
from safe_acrobot.agents.exact.tabular.problem import TabularCMDP


class Horizon(Model):
    def __init__(self, problem: TabularCMDP, usable: np.ndarray) -> None:
        super().__init__(problem, usable)
        assert problem.horizon
        self.steps = problem.horizon
        self.shape = (self.steps, *self.rewards.shape)
        self.rows = self.gamma * self.rows
        self._entering = self.rows.T.tocsr() if sparse.issparse(self.rows) else self.rows.T
        self.set_horizon(min(self.steps, 1 / (1 - self.gamma) if self.gamma < 1 else np.inf))

    def planner(self) -> Planner:
        return Induction(self)

    def visits(self, table: np.ndarray) -> np.ndarray:
        """Discounted, to each state at each step."""
        visits = np.empty((self.steps, len(self.states)))
        visits[0] = self.start
        for chances, now, after in zip(table, visits, visits[1:], strict=False):
            after[:] = self._entering @ (chances * now).ravel()
        return visits

    def evaluate(self, policy: np.ndarray) -> tuple[np.ndarray, float]:
        return policy * self.visits(policy)[:, None], ROUNDING * self.horizon

    def flow(self) -> tuple[Any, np.ndarray]:
        leaving = sparse.kron(sparse.eye_array(self.steps), self.leaving())
        entering = sparse.kron(sparse.eye_array(self.steps, k=-1), sparse.csr_array(self._entering))
        return leaving - entering, np.pad(self.start, (0, (self.steps - 1) * len(self.states)))


class Induction(Planner):
    def __init__(self, model: Horizon) -> None:
        super().__init__(model)
        self.model = model
        self._values = np.zeros((model.steps + 1, len(model.states)))
        self._numbers = np.arange(model.shape[1], dtype=np.min_scalar_type(model.shape[1]))[:, None]
        self.solve(model.rewards, 0.0)

    def solve(self, rewards: np.ndarray, tolerance: float, to_beat: float = np.inf) -> float:
        model = self.model
        values = self._values
        q = np.add(rewards, self.barred, out=np.empty(model.shape))
        for table, flat, now, after in zip(
            q[::-1], q.reshape(model.steps, -1)[::-1], values[-2::-1], values[::-1], strict=False
        ):
            flat += model.rows @ after
            np.maximum.reduce(table, 0, out=now)
        self.actions = (
            ((q == values[:-1, None]) * self._numbers).max(1).astype(np.intp)
        )  # quicker than argmax
        self.evaluations += 1
        self.rounding = ROUNDING * model.horizon * float(np.abs(values).max())
        return float(model.start @ values[0]) + self.rounding

    def column(self) -> Column:
        return Column(self.actions, self.model.visits(self.model.table(self.actions)))

    def advantages(self, rewards: np.ndarray) -> np.ndarray:
        ahead = (self.model.rows @ self._values[1:].T).T.reshape(self.model.shape)
        return rewards + ahead - self._values[:-1, None]
