"""Where a Markov chain spends its time in the long run. It may have several recurrent classes."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from safe_acrobot.agents.exact.tabular.chains import ROUNDING
from safe_acrobot.agents.exact.tabular.solution import ConvergenceError


def _factors(system: Any) -> Any:
    try:
        return linalg.splu(sparse.csc_array(system))
    except RuntimeError:
        raise ConvergenceError(
            "a policy leaves some states so seldom that rounding hides it, and its long run cannot be found"
        ) from None


class LongRun:
    """`matrix` is the chain, (S, S). A class that has one of the `exits` is not recurrent."""

    def __init__(self, matrix: Any, exits: np.ndarray | None = None) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.matrix.eliminate_zeros()
        labels = csgraph.connected_components(self.matrix, connection="strong")[1]
        moves = self.matrix.tocoo()
        leaking = labels[moves.row[labels[moves.row] != labels[moves.col]]]
        is_recurrent = ~np.isin(labels, leaking if exits is None else np.append(leaking, labels[exits]))
        self.recurrent = np.flatnonzero(is_recurrent)
        self.transient = np.flatnonzero(~is_recurrent)
        # The first state of each class, and each recurrent state's class.
        _, self._firsts, self.classes = np.unique(
            labels[self.recurrent], return_index=True, return_inverse=True
        )
        # I - P, with a diagonal that no subtraction has rounded.
        others = sparse.csr_array(self.matrix - sparse.diags_array(self.matrix.diagonal()))
        self._system = sparse.csr_array(sparse.diags_array(others.sum(1)) - others)
        # A class's first state has a bias of 0, so its column can stand for the class's gain.
        size = len(self.recurrent)
        gains = sparse.csr_array((np.ones(size), (np.arange(size), self._firsts[self.classes])), (size, size))
        kept = sparse.diags_array(1.0 - np.isin(np.arange(size), self._firsts))
        self._inner = _factors(self._system[self.recurrent][:, self.recurrent] @ kept + gains)

    @cached_property
    def _outer(self) -> Any:
        return _factors(self._system[self.transient][:, self.transient])

    def _extended(self, inner: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """For all states: the `rewards` until a recurrent state is reached, plus its `inner` value."""
        values = np.zeros(len(rewards))
        values[self.recurrent] = inner
        if len(self.transient):
            values[self.transient] = self._outer.solve((rewards + self.matrix @ values)[self.transient])
        return values

    def values(self, rewards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's gain and bias."""
        solved = self._inner.solve(rewards[self.recurrent])
        inner = solved[self._firsts]
        gains = inner[0] + self._extended(inner[self.classes] - inner[0], np.zeros(len(rewards)))
        solved[self._firsts] = 0
        return gains, self._extended(solved, rewards - gains)

    def stationary(self, shares: np.ndarray) -> np.ndarray:
        """The frequency of each state, if each class has its share of the time."""
        source = np.zeros(len(self.recurrent))
        source[self._firsts] = shares
        visits = np.zeros(self.matrix.shape[0])
        visits[self.recurrent] = np.maximum(self._inner.solve(source, "T"), 0)
        return visits

    def visits(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The long-run frequency of each state, and the visits to each before a recurrent one is reached."""
        passing = np.zeros(len(start))
        if len(self.transient):
            passing[self.transient] = np.maximum(self._outer.solve(start[self.transient], "T"), 0)
        shares = np.bincount(self.classes, (start + passing @ self.matrix)[self.recurrent])
        return self.stationary(shares if len(shares) > 1 else np.ones(1)), passing

    def error(self, visits: np.ndarray, passing: np.ndarray) -> float:
        """Of these `visits`: how far a rounding in each state's balance would move them."""
        noise = ROUNDING * np.random.default_rng(0).normal(size=len(self.recurrent)) * visits[self.recurrent]
        moved = np.abs(self._inner.solve(noise, "T")).sum()
        return float(moved + (len(self._firsts) > 1) * ROUNDING * passing.sum() + abs(visits.sum() - 1))
