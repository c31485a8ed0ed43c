"""Whether the limits can be met, and with how much slack."""

import numpy as np

from safe_acrobot.agents.exact.tabular.dynamics import Dynamics
from safe_acrobot.agents.exact.tabular.greedy import Greedy
from safe_acrobot.agents.exact.tabular.methods.columns import Pool
from safe_acrobot.agents.exact.tabular.solution import RELATIVE

TOUCHING = RELATIVE / 2  # of a limit's size: this close, it counts as met


class InfeasibleError(ValueError):
    """No policy meets the limits.

    :param message: The cause.
    :param at_fault: The indices of the limits that cannot be met together.
    """

    def __init__(self, message: str, at_fault: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.at_fault = at_fault


def slater_margin(pool: Pool, near_best: bool = False) -> float:
    """ξ: slack that the pool comes to leave under every limit; with `near_best`, about half the most or more.

    A game between mixtures of the policies found so far and weights on the costs: the policy that is
    best against the hardest weights either joins the mixture or proves that the limits cannot be met.
    """
    dynamics = pool.dynamics
    most = np.inf
    before = -np.inf
    if not len(dynamics.limits):
        return np.inf
    while True:
        slack, limit_weights = pool.mixture.largest_slack()
        if (
            slack >= (most / 2 if near_best else 0)
            or slack >= most - TOUCHING / 10
            or slack >= before > -np.inf
        ):
            break
        weights = limit_weights / dynamics.sizes
        spare = float(weights @ dynamics.limits)
        best = pool.greedy.solve(-dynamics.penalty(weights), TOUCHING / 100, np.inf if near_best else -spare)
        if (most := min(most, best + spare)) < -TOUCHING:
            raise _error(dynamics, pool.greedy, weights, most)
        if -limit_weights @ pool.add()[1] <= slack + TOUCHING / 100:
            before = slack  # no policy does better, up to rounding
    pool.mixture.allow(max(0.0, -slack))
    return max(0.0, slack * float(dynamics.sizes.min()))


def _error(dynamics: Dynamics, greedy: Greedy, weights: np.ndarray, slack: float) -> InfeasibleError:
    alone = {}
    policy = "policy" if dynamics.gamma < 1 else "policy that ends its episodes"
    for k, (index, limit) in enumerate(zip(dynamics.limited, dynamics.limits, strict=True)):
        least = -greedy.solve(-dynamics.costs[k], TOUCHING / 100 * dynamics.sizes[k])
        if least > limit:
            alone[int(index)] = (
                f"limits[{index}] is {limit:.6g} but no {policy} costs less than {least + 0.0:.6g}"
            )
    if alone:
        return InfeasibleError(f"the problem is infeasible: {'; '.join(alone.values())}", tuple(alone))
    at_fault = tuple(dynamics.limited[weights * dynamics.sizes > 1e-12].tolist())
    return InfeasibleError(
        f"the problem is infeasible: {' and '.join(f'limits[{k}]' for k in at_fault)} cannot be met together. "
        f"Every {policy} is over one of them by at least {-slack / weights.sum():.3g}",
        at_fault,
    )
