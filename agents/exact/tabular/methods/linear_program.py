"""The linear program over occupancy measures, solved by HiGHS."""

import numpy as np
from scipy import optimize, sparse

from safe_acrobot.agents.exact.tabular.problem import TabularCMDP


def linear_program(problem: TabularCMDP, method: str = "highs", **options: float) -> optimize.OptimizeResult:
    """SciPy's result, with `x[s*A + a]` the discounted visits.

    HiGHS's tolerances are absolute, so it is given the reward and each cost in units of their own.
    """
    limited = np.isfinite(problem.limits)
    size = problem.rewards.size
    costs = problem.costs[limited].reshape(-1, size)
    limits = problem.limits[limited]
    reward_unit = np.abs(problem.rewards).max() or 1.0
    largest = np.abs(costs).max(1, initial=0)
    units = np.where(largest > 0, np.clip(np.abs(limits), 1e-4 * largest, largest), 1.0)
    leaving = sparse.kron(
        sparse.eye_array(problem.num_states), np.ones((1, problem.num_actions)), format="csr"
    )
    flow = sparse.csr_array(leaving - problem.gamma * sparse.csr_array(problem.rows).T)
    start = problem.start
    most = np.full(size, np.inf)
    if (ends := problem.endings) is not None:
        flow = flow[np.flatnonzero(~ends.idle)]
        start = start[~ends.idle]
        most[(~ends.allowed | ends.idle[:, None]).ravel()] = 0
    result = optimize.linprog(
        -problem.rewards.ravel() / reward_unit,
        A_ub=sparse.csr_array(costs / units[:, None]),
        b_ub=limits / units,
        A_eq=flow,
        b_eq=start,
        bounds=np.column_stack([np.zeros(size), most]),
        method=method,
        options=options,
    )
    if result.success:
        result.fun *= reward_unit
        result.ineqlin.marginals = result.ineqlin.marginals * reward_unit / units
    return result
