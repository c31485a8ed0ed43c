"""The default method: column generation, after Dantzig and Wolfe.

The optimum is a mixture of at most K + 1 deterministic policies. The best mixture of those found so far puts
prices on the costs, and policy iteration at those prices finds the next policy, or proves that none is left.
"""

import numpy as np

from safe_acrobot.agents.exact.tabular.dynamics import Dynamics
from safe_acrobot.agents.exact.tabular.greedy import Greedy
from safe_acrobot.agents.exact.tabular.methods.mixture import Mixture
from safe_acrobot.agents.exact.tabular.solution import RELATIVE, Progress, Proof, Solution

# Prices oscillate from round to round, so the search is this far back towards the best so far.
STABILIZATION = 0.5


class Pool:
    """The policies found so far, and their best mixture."""

    def __init__(self, dynamics: Dynamics, greedy: Greedy) -> None:
        self.dynamics = dynamics
        self.greedy = greedy
        self.policies: list[np.ndarray] = []
        self.earnings: list[float] = []  # each one's discounted sum of |reward|
        self._visits = dynamics.start * dynamics.horizon
        self.mixture = Mixture(*self._measured())

    def _measured(self) -> tuple[float, np.ndarray]:
        dynamics = self.dynamics
        actions = self.greedy.actions
        self._visits = self.greedy.chain.visits(dynamics.start, self._visits)
        rewards = dynamics.rewards[actions, dynamics.states]
        self.policies.append(actions.astype(np.min_scalar_type(dynamics.shape[0])))
        self.earnings.append(float(np.abs(rewards) @ self._visits))
        costs = dynamics.costs[:, actions, dynamics.states] @ self._visits
        return float(rewards @ self._visits), (costs - dynamics.limits) / dynamics.sizes

    def add(self) -> tuple[float, np.ndarray]:
        """Take in the policy that `greedy` has come to. Returns its value and excess."""
        self.mixture.add(*(column := self._measured()))
        return column

    def occupancy(self) -> np.ndarray:
        weights = self.mixture.weights
        total = np.zeros(self.dynamics.shape)
        for index in np.flatnonzero(weights):
            total += weights[index] * self.dynamics.occupancy(self.policies[index], self._visits[None])
        return total


def generate(pool: Pool, proof: Proof, max_iterations: int, progress: Progress | None) -> Solution:
    """`pool` must hold a mixture that is within the limits."""
    dynamics = pool.dynamics
    greedy = pool.greedy
    centre = None
    lowest = np.inf
    stabilization = STABILIZATION
    lead = np.inf
    for iteration in range(1, max_iterations + 1):
        value, prices = pool.mixture.most_value()
        allowed = proof.allowed_gap(float(pool.mixture.weights @ pool.earnings))
        if (gap := max(0.0, proof.upper_bound - value)) <= allowed / 2:
            break
        if np.isfinite(gap):
            proof.note(iteration, gap, 0.0, progress)
        closing = lead <= allowed / 4
        search = prices if centre is None or closing else prices + stabilization * (centre - prices)
        multipliers = search / dynamics.sizes
        to_beat = np.inf if closing else value - float(multipliers @ dynamics.limits)
        proof.bound(
            multipliers, allowed / 8 if closing else min(gap, lead, allowed / RELATIVE) / 1000, to_beat
        )
        policy_value, excess = pool.add()
        if (dual := policy_value - search @ excess) < lowest:
            centre = search
            lowest = dual
        useful = policy_value - prices @ excess - value > allowed / 4
        if closing and not useful:
            break
        lead = max(dual - value, allowed) if useful else 0.0
        lead = 0.0 if lowest - value <= allowed / 4 else lead
        if closing:
            centre = search
            lowest = dual
    return proof.solution(pool.occupancy(), greedy.actions, iteration, greedy.evaluations, "columns")
