"""`minimize`: AR-CO, then a check that does not take its word."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_acrobot.agents.exact.convex.arco import ARCO, Inner
from safe_acrobot.agents.exact.convex.cuts import FAR, Search
from safe_acrobot.agents.exact.convex.functions import Function, Functions
from safe_acrobot.agents.exact.convex.units import units_at
from safe_acrobot.agents.settings import check_choice, check_positive

ROUNDS = 2000
PAPER_EPSILON = 1e-4  # for AR-CO alone, whose constants are in the user's units
PATIENCE = 400, 2000  # rounds, and evaluations for each variable, after which the default hands over
MESSAGES = {
    "optimal": "x is feasible and, if the problem is convex, optimal",
    "infeasible": "the problem is infeasible, if it is convex: no point comes closer to the constraints",
    "unbounded": "the problem is unbounded: the objective keeps falling within the constraints",
    "unsolved": "not solved: x could not be shown to be feasible and optimal",
}


@dataclass(frozen=True)
class MinimizeResult:
    """What `minimize` returns.

    :param x: The answer.
    :param value: The objective at `x`.
    :param constraints: Their values at `x`.
    :param violation: The sum of those that are above 0.
    :param multipliers: The Lagrange multipliers.
    :param converged: Whether `status` is "optimal".
    :param iterations: Of AR-CO.
    :param inner_iterations: Evaluations of the Lagrangian.
    :param sampled_x: The paper's output: one of `iterates`, drawn by `weights`. It is feasible only in expectation.
    :param iterates: AR-CO's points. If it did not settle and another method answered, `x` is the only one.
    :param weights: Their probabilities.
    :param status: "optimal", "infeasible", "unbounded" or "unsolved".
    :param method: The one that found `x`: "arco", "slsqp" or "cuts" (cutting planes).
    """

    x: np.ndarray
    value: float
    constraints: np.ndarray
    violation: float
    multipliers: np.ndarray
    converged: bool
    iterations: int
    inner_iterations: int
    sampled_x: np.ndarray
    iterates: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    status: str = "unsolved"
    method: str = "arco"

    @property
    def message(self) -> str:
        """The status in a sentence."""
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
    """Solve the convex program min `objective(x)` subject to `constraints(x) <= 0` by AR-CO, and check the answer.

    Where AR-CO falls short, other methods continue. They do not with another `schedule`, with `inner`, or when
    `max_iterations` runs out: `x` is then AR-CO's own. In the first two cases `epsilon` is 0.0001 by default.

    :param objective: Returns one number. Outside its domain it may return NaN or raise.
    :param constraints: Returns a number or a vector, which is at most 0 where they hold. Bools are refused.
    :param x0: The starting point, at which both must be finite.
    :param epsilon: The largest gap and summed violation to accept. By default, a millionth of each function's size.
    :param gradient: Of the objective. It is used only if `jacobian` is given too.
    :param jacobian: Of the constraints, shape (n_constraints, n_variables).
    :param bounds: On the variables, as in SciPy.
    :param inner: `inner(function, start)` returns a minimiser, in place of L-BFGS-B.
    :param schedule: "adaptive", the paper's "theorem", or its baseline "pdo".
    :param smoothness: The dual function's L, which "theorem" needs.
    :param multiplier_bound: The bound B on the multipliers, which "theorem" needs.
    :param step_size: The η that "pdo" needs.
    :param max_iterations: Of AR-CO.
    :param seed: Of the draw of `sampled_x`.
    :return: The point, and whether it was shown to be optimal.
    """
    check_choice("schedule", schedule, ("adaptive", "theorem", "pdo"))
    check_positive(epsilon=epsilon, max_iterations=max_iterations, step_size=step_size)
    check_positive(smoothness=smoothness, multiplier_bound=multiplier_bound)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # trial points may lie outside a function's domain
        functions = Functions(objective, constraints, x0, (gradient, jacobian), bounds)
        alone = schedule != "adaptive" or inner is not None
        epsilon = epsilon or (PAPER_EPSILON if alone else None)
        units = units_at(functions, functions.start)
        arco = ARCO(functions, inner, epsilon, units)
        if schedule == "adaptive":
            dual = arco.adaptive()
        elif schedule == "theorem" and smoothness and multiplier_bound:
            dual = arco.theorem(smoothness, multiplier_bound)
        elif schedule == "pdo" and step_size:
            dual = arco.pdo(step_size)
        else:
            needs = "step_size" if schedule == "pdo" else "smoothness and multiplier_bound"
            raise ValueError(f'schedule="{schedule}" needs {needs}')

        if alone or max_iterations:
            settled = arco.run(dual, int(max_iterations or ROUNDS))
            alone |= not settled and arco.iterations == max_iterations
        else:
            settled = arco.run(dual, PATIENCE[0], PATIENCE[1] * len(arco.x))
        lost = (np.abs(arco.x - functions.start) > FAR * units.scale).any()
        search = Search(functions, functions.start if lost else arco.x, arco.multipliers, units)
        status = search.run()
        kept = alone or (settled and search.accepts(functions.at(arco.x), epsilon))
        x = arco.x if kept else search.centre.x
        values = functions.at(x)
        # The lower bound rests on slopes. A point below it shows that they were wrong, as a given gradient can be.
        lowest = functions.lowest_nearby(x, search.scale, np.zeros(len(values) - 1))
        refuted = lowest < search.lower_bound - max(epsilon or 0, search.tolerances[0])
    if status in ("optimal", "unsolved"):
        status = "optimal" if search.accepts(values, epsilon) and not refuted else "unsolved"
    points, weights = arco.output() if kept or settled else (x[None], np.ones(1))
    return MinimizeResult(
        x=x,
        value=float(values[0]),
        constraints=values[1:],
        violation=float(np.maximum(values[1:], 0).sum()),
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
