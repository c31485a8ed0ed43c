"""Whether the limits can be met, and with how much room."""

import numpy as np

from safe_acrobot.agents.exact.columns import Pool
from safe_acrobot.agents.exact.dynamics import Dynamics
from safe_acrobot.agents.exact.greedy import Greedy
from safe_acrobot.agents.exact.solution import RELATIVE

TOUCHING = RELATIVE / 2  # of a limit's size: this close, it counts as met


class InfeasibleError(ValueError):
    """No policy meets the limits whose indices are in `at_fault`."""

    def __init__(self, message: str, at_fault: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.at_fault = at_fault


def slater_margin(pool: Pool, near_best: bool = False) -> float:
    """ξ: room that the pool comes to leave under every limit; with `near_best`, about half the most or more.

    A game between mixtures of the policies found so far and weights on the costs: the policy that is
    best against the hardest weights either joins the mixture or proves that the limits cannot be met.
    """
    dynamics, most, before = pool.dynamics, np.inf, -np.inf
    if not len(dynamics.limits):
        return np.inf
    while True:
        room, shares = pool.mixture.most_room()
        if room >= (most / 2 if near_best else 0) or room >= most - TOUCHING / 10 or room >= before > -np.inf:
            break
        weights = shares / dynamics.sizes
        spare = float(weights @ dynamics.limits)
        best = pool.greedy.solve(-dynamics.penalty(weights), TOUCHING / 100, np.inf if near_best else -spare)
        if (most := min(most, best + spare)) < -TOUCHING:
            raise _error(dynamics, pool.greedy, weights, most)
        if -shares @ pool.add()[1] <= room + TOUCHING / 100:
            before = room  # no policy does better, up to rounding
    pool.mixture.allow(max(0.0, -room))
    return max(0.0, room * float(dynamics.sizes.min()))


def _error(dynamics: Dynamics, greedy: Greedy, weights: np.ndarray, room: float) -> InfeasibleError:
    alone, policy = {}, "policy" if dynamics.gamma < 1 else "policy that ends its episodes"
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
        f"Every {policy} is over one of them by at least {-room / weights.sum():.3g}",
        at_fault,
    )
