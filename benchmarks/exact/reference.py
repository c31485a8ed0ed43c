"""A tabular problem as a linear program for HiGHS, and a policy's figures. Neither uses any of the solver's code."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg


@dataclass(frozen=True)
class Tables:
    """`rows` is (S*A, S). With γ = 1 and neither a horizon nor `average`, the last state ends an episode."""

    rows: Any
    rewards: np.ndarray
    costs: np.ndarray
    limits: np.ndarray
    gamma: float
    start: np.ndarray
    horizon: int | None = None
    average: bool = False
    allowed: np.ndarray | None = None

    @classmethod
    def of(cls, problem: Any) -> "Tables":
        return cls(*(getattr(problem, name) for name in cls.__annotations__))

    @property
    def is_episodic(self) -> bool:
        return self.gamma == 1 and not (self.horizon or self.average)


def program(tables: Tables) -> dict[str, Any]:
    """The arguments of `linprog`, whose minimum is the optimum's negative. A horizon has a copy for each step."""
    states, actions = tables.rewards.shape
    leaving = sparse.kron(sparse.eye_array(states), np.ones((1, actions)), format="csr")
    entering = tables.gamma * sparse.csr_array(tables.rows).T
    flow, start, counted = sparse.csr_array(leaving - entering), tables.start, np.ones(1)
    if tables.horizon:
        steps = tables.horizon
        flow = sparse.kron(sparse.eye_array(steps), leaving) - sparse.kron(
            sparse.eye_array(steps, k=-1), entering
        )
        start, counted = np.pad(start, (0, states * (steps - 1))), np.ones(steps)
    elif tables.average:  # Hordijk and Kallenberg (1984): long-run frequencies, then passing visits
        flow = sparse.block_array([[flow, None], [leaving, flow]])
        start, counted = np.pad(start, (states, 0)), np.array([1, 0])
    elif tables.is_episodic:
        flow, start = flow[:-1], start[:-1]
    limited = np.isfinite(tables.limits)
    most = np.where(np.ones_like(tables.rewards) if tables.allowed is None else tables.allowed, np.inf, 0)
    most = np.tile(most.ravel(), len(counted))
    return {
        "c": -np.kron(counted, tables.rewards.ravel()),
        "A_ub": sparse.csr_array(np.kron(counted, tables.costs[limited].reshape(-1, states * actions))),
        "b_ub": tables.limits[limited],
        "A_eq": sparse.csr_array(flow),
        "b_eq": start,
        "bounds": np.column_stack([np.zeros_like(most), most]),
    }


def occupancy(tables: Tables, policy: np.ndarray, dense: bool = True) -> np.ndarray:
    """The visits to each state and action, in the policy's shape."""
    rows = tables.gamma * sparse.csr_array(tables.rows)
    if tables.horizon:
        steps = [tables.start[:, None] * policy[0]]
        for chances in policy[1:]:
            steps.append((steps[-1].ravel() @ rows)[:, None] * chances)
        return np.array(steps)
    moves = sparse.block_diag(list(policy[:, None]), format="csr") @ rows
    if tables.average:
        limit = (moves.toarray() + np.eye(len(policy))) / 2  # it has no period, and the same long run
        for _ in range(100):
            limit = limit @ limit
            limit /= limit.sum(1, keepdims=True)
        return (tables.start @ limit)[:, None] * policy
    if tables.is_episodic:
        reached = np.isfinite(
            csgraph.dijkstra(moves > 0, indices=np.flatnonzero(tables.start), min_only=True)
        )
        moves = sparse.diags_array(1.0 * np.append(reached[:-1], False)) @ moves
    system = sparse.csc_array(sparse.eye_array(len(policy)) - moves.T)
    visits = (
        np.linalg.solve(system.toarray(), tables.start) if dense else linalg.spsolve(system, tables.start)
    )
    return visits[:, None] * policy


def evaluated(tables: Tables, policy: np.ndarray, dense: bool = True) -> tuple[float, np.ndarray]:
    """A policy's value and costs."""
    visits = occupancy(tables, policy, dense).reshape(-1, *tables.rewards.shape).sum(0)
    return float(np.vdot(visits, tables.rewards)), np.tensordot(tables.costs, visits, 2)
