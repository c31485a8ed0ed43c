"""Tabular problems for the benchmarks and the tests."""

import numpy as np
from scipy import sparse

from safe_acrobot.agents.exact import TabularCMDP


def published(gamma: float = 0.9) -> TabularCMDP:
    """From the experiments of Ding, Zhang, Başar and Jovanović (NeurIPS 2020). The optimum is 8.163863."""
    rng = np.random.RandomState(10)
    rows = rng.uniform(0, 1, (100, 20))
    rewards = rng.uniform(0, 1, 100)
    utility = rng.uniform(-1, 1, 100)
    rows /= rows.sum(1, keepdims=True)
    return TabularCMDP(
        rows.reshape(20, 5, 20), rewards.reshape(20, 5), -utility.reshape(1, 20, 5), [0], gamma
    )


def random_sparse(states: int, seed: int = 0, actions: int = 5, successors: int = 5) -> TabularCMDP:
    """Two uniform costs, each limited to 80% of what a random policy spends."""
    rng = np.random.default_rng(seed)
    size = states * actions
    chances = rng.dirichlet(np.ones(successors), size).ravel()
    targets = rng.integers(states, size=size * successors, dtype=np.int32)
    rows = sparse.csr_array(
        (chances, targets, successors * np.arange(size + 1, dtype=np.int32)), (size, states)
    )
    return TabularCMDP(rows, rng.random((states, actions)), rng.random((2, states, actions)), [8, 8], 0.95)


def grid_world(side: int, seed: int = 0) -> TabularCMDP:
    """Stay or move, slipping one time in five, to scattered goals; hazards and moving each have a limit."""
    rng = np.random.default_rng(seed)
    states = side * side
    cells = np.array(np.divmod(np.arange(states), side)).T
    after = np.clip(cells[:, None] + [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)], 0, side - 1) @ [side, 1]
    chances = np.tile(0.8 * np.eye(5) + 0.04, (states, 1)).ravel()
    rows = sparse.csr_array((chances, (np.repeat(np.arange(5 * states), 5), np.repeat(after, 5, 0).ravel())))
    goals = rng.random(states) < 0.02
    hazards = rng.random(states) < 0.25
    goals[-1] |= not goals.any()
    costs = [np.tile(hazards[:, None], 5), np.tile([0, 1, 1, 1, 1], (states, 1))]
    return TabularCMDP(rows, np.tile(goals[:, None], 5), costs, [2.5, 4], 0.95)


def queue(room: int = 12) -> TabularCMDP:
    """Turn arrivals away or admit them, and serve slowly or fast. Waiting and fast service each have a limit."""
    moves = np.zeros((room, 4, room))
    lengths = np.arange(room)
    admit, fast = np.divmod(np.arange(4), 2)
    up = 0.45 * admit * (lengths[:, None] < room - 1)
    down = (0.15 + 0.35 * fast) * (lengths[:, None] > 0)
    for shift, chance in (1, up), (-1, down), (0, 1 - up - down):
        moves[lengths, :, np.clip(lengths + shift, 0, room - 1)] += chance
    costs = [np.tile(lengths[:, None], 4), np.tile(fast, (room, 1))]
    return TabularCMDP(moves, up, costs, [20, 4], 0.95, start=np.eye(room)[0])


def garnet() -> TabularCMDP:
    """Twelve states, on which both limits bind."""
    return random_sparse(12, seed=3, actions=4, successors=3)


def river(states: int, seed: int = 0) -> TabularCMDP:
    """A chain. Drift down, tread water, or swim up against the current to the large reward at the top."""
    rng = np.random.default_rng(seed)
    here = np.arange(states)
    after = np.clip(here[:, None] + [-1, 0, 1], 0, states - 1)
    chances = np.tile([[0.9, 0.1, 0], [0.2, 0.6, 0.2], [0.05, 0.35, 0.6]], (states, 1)).ravel()
    rows = sparse.csr_array((chances, (np.repeat(np.arange(3 * states), 3), np.repeat(after, 3, 0).ravel())))
    rewards = np.zeros((states, 3))
    rewards[0] = 0.05
    rewards[-1] = 1
    costs = [np.tile([0, 0.3, 1], (states, 1)), rng.random((states, 3))]
    return TabularCMDP(rows, rewards, costs, [4, 9.5], 0.95)


def rescaled(problem: TabularCMDP, gamma: float, reward_unit: float = 1, cost_unit: float = 1) -> TabularCMDP:
    """With the same limit for each step. With γ = 1, steps end the episode at random, 1 time in 100 on average."""
    rows = sparse.csr_array(problem.rows)
    rewards = problem.rewards
    costs = problem.costs
    start = problem.start
    limits = problem.limits * (1 - problem.gamma) / (1 - gamma if gamma < 1 else 0.01)
    if gamma == 1:
        ending = np.random.default_rng(0).uniform(0.005, 0.015, (rewards.size, 1))
        ended = np.ones((problem.num_actions, 1))
        rows = sparse.block_array(
            [[rows * (1 - ending), sparse.csr_array(ending)], [None, ended]], format="csr"
        )
        rewards = np.pad(rewards, ((0, 1), (0, 0)))
        costs = np.pad(costs, ((0, 0), (0, 1), (0, 0)))
        start = np.append(start, 0)
    return TabularCMDP(rows, reward_unit * rewards, cost_unit * costs, cost_unit * limits, gamma, start)
