"""Tabular problems for the benchmarks and the tests."""

import numpy as np
from scipy import sparse

from safe_acrobot.agents.exact import TabularCMDP


def published(gamma: float = 0.9) -> TabularCMDP:
    """From the experiments of Ding, Zhang, Başar and Jovanović (NeurIPS 2020). The optimum is 8.163863."""
    rng = np.random.RandomState(10)
    rows = rng.uniform(0, 1, (100, 20))
    rewards, utility = rng.uniform(0, 1, 100), rng.uniform(-1, 1, 100)
    rows /= rows.sum(1, keepdims=True)
    return TabularCMDP(
        rows.reshape(20, 5, 20), rewards.reshape(20, 5), -utility.reshape(1, 20, 5), [0], gamma
    )


def random_sparse(states: int, seed: int = 0, actions: int = 5, successors: int = 5) -> TabularCMDP:
    """Two uniform costs, each limited to 80% of what a random policy spends."""
    rng, size = np.random.default_rng(seed), states * actions
    chances = rng.dirichlet(np.ones(successors), size).ravel()
    targets = rng.integers(states, size=size * successors, dtype=np.int32)
    rows = sparse.csr_array(
        (chances, targets, successors * np.arange(size + 1, dtype=np.int32)), (size, states)
    )
    return TabularCMDP(rows, rng.random((states, actions)), rng.random((2, states, actions)), [8, 8], 0.95)


def grid_world(side: int, seed: int = 0) -> TabularCMDP:
    """Stay or move, slipping one time in five, to scattered goals; hazards and moving each have a limit."""
    rng, states = np.random.default_rng(seed), side * side
    cells = np.array(np.divmod(np.arange(states), side)).T
    after = np.clip(cells[:, None] + [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)], 0, side - 1) @ [side, 1]
    chances = np.tile(0.8 * np.eye(5) + 0.04, (states, 1)).ravel()
    rows = sparse.csr_array((chances, (np.repeat(np.arange(5 * states), 5), np.repeat(after, 5, 0).ravel())))
    goals, hazards = rng.random(states) < 0.02, rng.random(states) < 0.25
    costs = [np.tile(hazards[:, None], 5), np.tile([0, 1, 1, 1, 1], (states, 1))]
    return TabularCMDP(rows, np.tile(goals[:, None], 5), costs, [2.5, 4], 0.95)
