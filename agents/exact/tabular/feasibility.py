"""Whether the limits can be met, and with how much slack."""

import numpy as np

from safe_acrobot.agents.exact.tabular.methods.pool import Pool
from safe_acrobot.agents.exact.tabular.proof import TOUCHING, Proof
from safe_acrobot.agents.exact.tabular.solution import ConvergenceError

MOST_ROUNDS = 5000


def slater_margin(pool: Pool, proof: Proof, near_best: bool = False) -> float:
    """ξ: slack that the pool comes to leave under every limit; with `near_best`, about half the most or more.

    A game between mixtures of the policies found so far and weights on the costs: the policy that is
    best against the hardest weights either joins the mixture or proves that the limits cannot be met.
    """
    model = pool.model
    most = np.inf
    before = -np.inf
    if not len(model.limits):
        return np.inf
    for _ in range(MOST_ROUNDS):
        slack, weights = pool.mixture.largest_slack()
        if (
            slack >= (most / 2 if near_best else 0)
            or slack >= most - TOUCHING / 10
            or slack >= before > -np.inf
        ):
            break
        most = min(most, proof.most_slack(weights / model.sizes, np.inf if near_best else 0.0))
        entry = pool.add(proof.planner.column())
        if -weights @ entry.excess <= (0 if entry.is_loop else slack) + TOUCHING / 100:
            before = slack  # no policy does better, up to rounding
    if slack < -2 * TOUCHING:
        raise ConvergenceError("rounding hides whether the limits can be met")
    pool.mixture.allow(max(0.0, -slack))
    return max(0.0, slack * float(model.sizes.min()))
