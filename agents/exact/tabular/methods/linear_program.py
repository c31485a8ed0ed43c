"""The linear program over occupancy measures, solved by HiGHS."""

import math

import numpy as np
from scipy import optimize, sparse

from safe_acrobot.agents.exact.tabular.forbidden import ordinary_size
from safe_acrobot.agents.exact.tabular.methods import rules
from safe_acrobot.agents.exact.tabular.proof import Answer, Proof

OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def linear_program(proof: Proof) -> Answer | None:
    """None if HiGHS finds no optimum. Its tolerances are absolute, so each table is given in a unit of its own."""
    model = proof.model
    flow, start = model.flow()
    size = math.prod(model.shape)

    def row(table: np.ndarray) -> np.ndarray:
        return np.pad(np.broadcast_to(table, model.shape).ravel(), (0, flow.shape[1] - size))

    reward_unit = ordinary_size(model.rewards) or 1.0
    largest = np.array(list(map(ordinary_size, model.costs)))
    units = np.where(largest > 0, np.clip(np.abs(model.limits), 1e-4 * largest, largest), 1.0)
    costs = np.array(list(map(row, model.costs))).reshape(-1, flow.shape[1])
    most = np.resize(np.where(np.broadcast_to(model.allowed, model.shape), np.inf, 0), flow.shape[1])
    for method in "highs-ds", "highs-ipm":
        result = optimize.linprog(
            -row(model.rewards) / reward_unit,
            A_ub=sparse.csr_array(costs / units[:, None]),
            b_ub=model.limits / units,
            A_eq=sparse.csr_array(flow),
            b_eq=start,
            bounds=np.column_stack([np.zeros_like(most), most]),
            method=method,
            options=OPTIONS,
        )
        if result.success:
            break
    else:
        return None
    multipliers = np.maximum(-result.ineqlin.marginals, 0) * reward_unit / units
    proof.bound(multipliers, proof.allowed_gap(abs(result.fun) * reward_unit) / 50)
    occupancy, *passing = np.clip(result.x, 0, most).reshape(-1, *model.shape)
    elsewhere = model.table(proof.planner.actions)
    for table in passing:
        elsewhere = np.where(table.any(0), table, elsewhere)
    policies = (rules.policy_from(occupancy, elsewhere, states) for states in (len(model.limits), None))
    return rules.first_proven(proof, policies, int(result.nit), "lp")
