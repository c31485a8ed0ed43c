"""Actions that are forbidden by a huge cost or a huge negative reward.

Beside a 1e9, the ordinary numbers of a table drown in rounding. So such actions are taken out of the problem,
and the answer is then shown to hold with them in.
"""

from dataclasses import dataclass, replace

import numpy as np

from safe_acrobot.agents.exact.tabular.dynamics import ordinary_size
from safe_acrobot.agents.exact.tabular.problem import TabularCMDP
from safe_acrobot.agents.exact.tabular.solution import Solution

MAX_SWEEPS = 1000  # steps over which an unavoidable huge number is traced back


@dataclass(frozen=True)
class Restriction:
    """A problem in which each forbidden action has been made a copy of a permitted one.

    :param original: The problem as it was given.
    :param problem: The one to solve.
    :param substitutes: For each state and action, the action that stands in its place.
    :param penalties: For the negated reward and each cost: the least that each action is bound to incur of
        its huge entries, shape (1 + K, S, A).
    """

    original: TabularCMDP
    problem: TabularCMDP
    substitutes: np.ndarray
    penalties: np.ndarray

    def extended(self, solution: Solution) -> Solution:
        """The solution of the original problem. Its gap includes what forbidden actions could gain."""
        policy = np.zeros_like(solution.policy)
        np.add.at(policy, (np.arange(len(policy))[:, None], self.substitutes), solution.policy)
        horizon = 1 / (1 - self.original.gamma)
        losses = _losses(self.original)
        ordinary = np.abs(np.where(self.penalties > 0, np.minimum(losses, 0), losses)).max((1, 2))
        ordinary = np.maximum(ordinary, np.abs(_losses(self.problem)).max((1, 2)))
        prices = np.append(1, solution.multipliers)
        most_gain = 2 * horizon * (prices @ ordinary)  # of the Lagrangian, from one use of any action

        # An action whose penalty outweighs that is never worth it. The limits cap the uses of any other.
        forbidden = self.penalties.any(0)
        tempting = self.penalties[:, forbidden & (np.tensordot(prices, self.penalties, 1) < most_gain)]
        budgets = self.original.limits + horizon * ordinary[1:]
        with np.errstate(divide="ignore", invalid="ignore"):
            uses = np.fmin.reduce(budgets[:, None] / tempting[1:], axis=0, initial=horizon)
        gap = solution.gap + most_gain * len(budgets) * float(uses.max(initial=0))
        return replace(solution, policy=policy, gap=gap)


def _losses(problem: TabularCMDP) -> np.ndarray:
    return np.concatenate([-problem.rewards[None], problem.costs])


def restrict(problem: TabularCMDP) -> Restriction | None:
    """The problem without its forbidden actions. None if it has none, or if no policy can avoid them."""
    if problem.gamma == 1:
        return None
    losses = _losses(problem)
    huge = np.zeros_like(losses)
    for index, limit in enumerate([0.0, *problem.limits.tolist()]):
        if np.isfinite(limit):
            huge[index] = np.where(
                losses[index] > ordinary_size(losses[index], abs(limit)), losses[index], 0.0
            )
    if not huge.any():
        return None

    penalties = huge
    for _ in range(MAX_SWEEPS):
        before = penalties.any(0)
        # In a state with no permitted action, the cheapest of its huge entries cannot be avoided.
        unavoidable = penalties.min(2)
        ahead = np.array([problem.rows @ values for values in unavoidable]).reshape(huge.shape)
        penalties = huge + problem.gamma * ahead
        if (penalties.any(0) == before).all():
            break
    forbidden = np.asarray(penalties.any(0))
    dead = np.asarray(forbidden.all(1))
    enters_dead = (problem.rows @ dead.astype(float)).reshape(forbidden.shape) > 0
    if problem.start[dead].any() or (enters_dead & ~forbidden).any():
        return None

    states = np.arange(problem.num_states)[:, None]
    substitutes = np.where(forbidden, forbidden.argmin(1)[:, None], np.arange(problem.num_actions))
    rows = problem.rows[(states * problem.num_actions + substitutes).ravel()]
    transitions = rows.reshape(problem.transitions.shape)
    kept = np.where(dead[:, None], 0.0, losses[:, states, substitutes])
    restricted = TabularCMDP(transitions, -kept[0], kept[1:], problem.limits, problem.gamma, problem.start)
    return Restriction(problem, restricted, substitutes, penalties)
