"""`minimize`: AR-CO, then a check that does not take its word."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_acrobot.agents.exact.arco import ARCO, Inner
from safe_acrobot.agents.exact.cuts import FAR, LOOSEST, Search
from safe_acrobot.agents.exact.functions import Function, Functions
from safe_acrobot.agents.settings import check_choice, check_positive

ROUNDS = 2000
PATIENCE = 400, 2000  # rounds, and evaluations for each variable, after which the default hands over
MESSAGES = {
    "optimal": "x is feasible and, if the problem is convex, optimal",
    "infeasible": "the problem is infeasible, if it is convex: no point comes closer to the constraints",
    "unbounded": "the problem is unbounded: the objective keeps falling within the constraints",
    "unsolved": "not solved: x could not be shown to be feasible and optimal",
}


@dataclass(frozen=True)
class MinimizeResult:
    """`value`, `constraints` and `violation` are those of `x`.

    The paper's output is `sampled_x`: one of `iterates`, drawn by `weights`. It meets the constraints in
    expectation only. If AR-CO did not settle and another method answered, `x` is the only iterate.
    """

    x: np.ndarray
    value: float
    constraints: np.ndarray
    violation: float
    multipliers: np.ndarray
    converged: bool  # the status is "optimal"
    iterations: int
    inner_iterations: int  # evaluations of the Lagrangian
    sampled_x: np.ndarray
    iterates: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    status: str = "unsolved"  # or "optimal", "infeasible" or "unbounded"
    method: str = "arco"  # which one found x: "arco", "slsqp" or "cuts"

    @property
    def message(self) -> str:
        return MESSAGES[self.status]


def minimize(
    objective: Function,
    constraints: Function,
    x0: Any,
    epsilon: float | None = None,
    *,
    gradient: Function | None = None,
    jacobian: Function | None = None,
    bounds: Any = None,
    inner: Inner | None = None,
    schedule: str = "adaptive",
    smoothness: float | None = None,
    multiplier_bound: float | None = None,
    step_size: float | None = None,
    max_iterations: int | None = None,
    seed: int | None = None,
) -> MinimizeResult:
    """The objective and each constraint are met to a millionth of their own size, or both to `epsilon`.

    `gradient` is the objective's and `jacobian` the constraints'; they are used if both are given. `bounds` are
    as in SciPy. `inner(function, start)` replaces L-BFGS-B and returns a minimiser. The "theorem" schedule needs
    the dual's `smoothness` L and `multiplier_bound` B; "pdo" needs a `step_size`. With either of those, with
    `inner`, or when `max_iterations` runs out, `x` is AR-CO's own and `epsilon` is 0.0001 by default.
    """
    check_choice("schedule", schedule, ("adaptive", "theorem", "pdo"))
    check_positive(epsilon=epsilon, max_iterations=max_iterations, step_size=step_size)
    check_positive(smoothness=smoothness, multiplier_bound=multiplier_bound)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # trial points may lie outside a function's domain
        functions = Functions(objective, constraints, x0, (gradient, jacobian), bounds)
        arco = ARCO(functions, inner, epsilon or LOOSEST)
        if schedule == "adaptive":
            dual = arco.adaptive()
        elif schedule == "theorem" and smoothness and multiplier_bound:
            dual = arco.theorem(smoothness, multiplier_bound)
        elif schedule == "pdo" and step_size:
            dual = arco.pdo(step_size)
        else:
            needs = "step_size" if schedule == "pdo" else "smoothness and multiplier_bound"
            raise ValueError(f'schedule="{schedule}" needs {needs}')

        alone = schedule != "adaptive" or inner is not None
        if alone or max_iterations:
            settled = arco.run(dual, int(max_iterations or ROUNDS))
            alone |= not settled and arco.iterations == max_iterations
        else:
            settled = arco.run(dual, PATIENCE[0], PATIENCE[1] * len(arco.x))
        lost = np.abs(arco.x).max() > FAR**0.5 * max(1, np.abs(functions.start).max())
        search = Search(functions, functions.start if lost else arco.x, arco.multipliers)
        status, epsilon = search.run(), epsilon or (LOOSEST if alone else None)
        kept = alone or (settled and search.accepts(functions.at(arco.x), epsilon))
        values = functions.at(x := arco.x if kept else search.centre.x)
        # The floor rests on slopes. A point below it shows that they were wrong, as a given gradient can be.
        lowest = functions.lowest_nearby(x, search.reach, np.zeros(len(values) - 1))
        refuted = lowest < search.floor - max(epsilon or 0, search.tolerances[0])
    if status in ("optimal", "unsolved"):
        status = "optimal" if search.accepts(values, epsilon) and not refuted else "unsolved"
    points, weights = arco.output() if kept or settled else (x[None], np.ones(1))
    return MinimizeResult(
        *(x, float(values[0]), values[1:], float(np.maximum(values[1:], 0).sum())),
        multipliers=arco.multipliers if kept else search.multipliers,
        converged=status == "optimal",
        iterations=arco.iterations,
        inner_iterations=arco.evaluations,
        sampled_x=points[np.random.default_rng(seed).choice(len(points), p=weights)],
        iterates=points,
        weights=weights,
        status=status,
        method="arco" if kept else search.method,
    )
