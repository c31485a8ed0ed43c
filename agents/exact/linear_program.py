"""The reference: a linear program over occupancy measures, solved by HiGHS."""

import numpy as np
from scipy import optimize, sparse

from safe_acrobot.agents.exact.problem import TabularCMDP


def linear_program(problem: TabularCMDP, method: str = "highs", **options: float) -> optimize.OptimizeResult:
    """SciPy's result, with `x[s*A + a]` the discounted visits."""
    limited = np.isfinite(problem.limits)
    leaving = sparse.kron(
        sparse.eye_array(problem.num_states), np.ones((1, problem.num_actions)), format="csr"
    )
    return optimize.linprog(
        -problem.rewards.ravel(),
        A_ub=sparse.csr_array(problem.costs[limited].reshape(-1, problem.rewards.size)),
        b_ub=problem.limits[limited],
        A_eq=leaving - problem.gamma * sparse.csr_array(problem.rows).T,
        b_eq=problem.start,
        method=method,
        options=options,
    )
