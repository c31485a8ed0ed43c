"""Whether the limits can be met, and with how much room."""

import numpy as np
from scipy import optimize

from safe_acrobot.agents.exact.dynamics import Dynamics
from safe_acrobot.agents.exact.inner import Greedy

TOUCHING = 1e-9  # in units of a cost's range of values: this close, a limit counts as met


class InfeasibleError(ValueError):
    """No policy meets the limits whose indices are in `at_fault`."""

    def __init__(self, message: str, at_fault: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.at_fault = at_fault


def slater_margin(dynamics: Dynamics, near_best: bool = False) -> float:
    """ξ: room that some policy leaves under every limit; with `near_best`, about half the most or more.

    A game between mixtures of the policies found so far and weights on the costs: the policy that is
    best against the hardest weights either joins the mixture or proves that the limits cannot be met.
    """
    count = len(dynamics.limits)
    if not count:
        return np.inf
    units, greedy, policy, excesses = (
        dynamics.cost_ranges / (1 - dynamics.gamma),
        Greedy(dynamics),
        dynamics.uniform,
        [],
    )
    most = np.inf
    while True:
        excesses.append((dynamics.totals(dynamics.occupancy(policy))[1] - dynamics.limits) / units)
        size = len(excesses)
        game = optimize.linprog(
            np.append(np.zeros(size), 1),
            A_ub=np.column_stack([*excesses, -np.ones(count)]),
            b_ub=np.zeros(count),
            A_eq=[np.append(np.ones(size), 0)],
            b_eq=[1],
            bounds=[(0, None)] * size + [(None, None)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        room = -game.fun
        if room >= most - TOUCHING or room >= (
            most / 2 if near_best and most > 0 else np.inf if near_best else 0
        ):
            return max(0.0, float(np.min(-(game.x[:-1] @ excesses) * units)))
        weights = np.where(game.ineqlin.marginals < -1e-12, -game.ineqlin.marginals, 0) / units
        policy, best = greedy.solve(-dynamics.penalty(weights), TOUCHING / 10)
        most = min(most, best + weights @ dynamics.limits)
        if most < -TOUCHING:
            raise _error(dynamics, greedy, weights, most)


def _error(dynamics: Dynamics, greedy: Greedy, weights: np.ndarray, room: float) -> InfeasibleError:
    alone = {}
    for index, cost, limit, unit in zip(
        dynamics.limited, dynamics.costs, dynamics.limits, dynamics.cost_ranges, strict=True
    ):
        least = -greedy.solve(-cost, TOUCHING * unit)[1]
        if least > limit:
            alone[int(index)] = (
                f"limits[{index}] is {limit:.6g} but no policy costs less than {least + 0.0:.6g}"
            )
    if alone:
        return InfeasibleError(f"the problem is infeasible: {'; '.join(alone.values())}", tuple(alone))
    at_fault = tuple(dynamics.limited[weights > 0].tolist())
    return InfeasibleError(
        f"the problem is infeasible: {' and '.join(f'limits[{k}]' for k in at_fault)} cannot be met together. "
        f"Every policy is over one of them by at least {-room / weights.sum():.3g}",
        at_fault,
    )
