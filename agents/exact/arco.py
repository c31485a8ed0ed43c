"""AR-CO: the same dual update, for min objective(x) subject to constraints(x) <= 0."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from safe_acrobot.agents.duals import AcceleratedDual, theorem_parameters
from safe_acrobot.agents.exact.schedules import Adaptive, Fixed, Subgradient, unmet
from safe_acrobot.agents.settings import check_choice, check_positive

Function = Callable[[np.ndarray], Any]
STAGE_ROUNDS = 150


@dataclass(frozen=True)
class MinimizeResult:
    """`value`, `constraints` and `violation` are those of `x`.

    The paper's output is `sampled_x`: one of `iterates`, drawn by `weights`. It meets the constraints in
    expectation only. `x` is the better of their weighted mean and the last one.
    """

    x: np.ndarray
    value: float
    constraints: np.ndarray
    violation: float
    multipliers: np.ndarray
    converged: bool  # x is feasible and stationary to epsilon; that is optimal if the problem is convex
    iterations: int
    inner_iterations: int  # evaluations of the Lagrangian
    sampled_x: np.ndarray
    iterates: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)


class _Problem:
    def __init__(
        self,
        objective: Function,
        constraints: Function,
        gradient: Function | None,
        jacobian: Function | None,
        bounds: Any,
    ) -> None:
        self.objective, self.constraints, self.gradient, self.jacobian = (
            objective,
            constraints,
            gradient,
            jacobian,
        )
        self.bounds, self.evaluations = bounds, 0

    def at(self, x: np.ndarray) -> np.ndarray:
        """The objective, then the constraints."""
        value = np.ravel(self.objective(x))
        if value.size != 1:
            raise ValueError(f"objective must return one number, found {value.size}")
        return np.concatenate([value, np.ravel(self.constraints(x))]).astype(float)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        rows = []
        for name, given, function in (
            ("gradient", self.gradient, self.objective),
            ("jacobian", self.jacobian, self.constraints),
        ):
            expected = np.size(function(x)), len(x)
            rows.append(np.atleast_2d(optimize.approx_fprime(x, function) if given is None else given(x)))
            if rows[-1].shape != expected:
                raise ValueError(
                    f"{name} must return shape {expected[name == 'gradient' :]}, found {rows[-1].shape}"
                )
        return np.vstack(rows)

    def minimizer(
        self,
        multipliers: np.ndarray,
        pull: float,
        centre: np.ndarray,
        start: np.ndarray,
        inner: Callable | None,
    ) -> np.ndarray:
        """Of the Lagrangian plus pull / 2 · |x - centre|²."""

        def lagrangian(x: np.ndarray) -> float:
            self.evaluations += 1
            values = self.at(x)
            return float(values[0] + multipliers @ values[1:] + pull / 2 * np.sum(np.square(x - centre)))

        if inner is not None:
            return np.asarray(inner(lagrangian, start.copy()), float).reshape(start.shape)
        slope: Any = "3-point"
        if self.gradient and self.jacobian:

            def slope(x: np.ndarray) -> np.ndarray:
                return np.append(1, multipliers) @ self.slopes(x) + pull * (x - centre)

        options = {"ftol": 1e-15, "gtol": 1e-11, "maxfun": 10**6}
        return optimize.minimize(
            lagrangian, start, jac=slope, bounds=self.bounds, method="L-BFGS-B", options=options
        ).x


def _start(x0: Any, bounds: Any) -> tuple[np.ndarray, optimize.Bounds | None]:
    x = np.array(x0, dtype=float, ndmin=1)
    if x.ndim != 1 or not np.isfinite(x).all():
        raise ValueError(f"x0 must be a vector of finite numbers, found {x0!r}")
    if bounds is None:
        return x, None
    if not isinstance(bounds, optimize.Bounds):
        pairs = np.array(bounds, dtype=float, ndmin=2)
        if pairs.shape not in ((len(x), 2), (1, 2)):
            raise ValueError(f"bounds must be {len(x)} pairs (low, high), found shape {pairs.shape}")
        bounds = optimize.Bounds(*np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T)
    if np.any(bounds.lb > bounds.ub):
        raise ValueError("bounds has a low end above its high end")
    return np.clip(x, bounds.lb, bounds.ub), bounds


def minimize(
    objective: Function,
    constraints: Function,
    x0: Any,
    epsilon: float = 1e-4,
    *,
    gradient: Function | None = None,
    jacobian: Function | None = None,
    bounds: Any = None,
    inner: Callable[[Function, np.ndarray], np.ndarray] | None = None,
    schedule: str = "adaptive",
    smoothness: float | None = None,
    multiplier_bound: float | None = None,
    step_size: float | None = None,
    max_iterations: int = 2000,
    seed: int | None = None,
) -> MinimizeResult:
    """`gradient` is the objective's and `jacobian` the constraints'; they are used if both are given.

    `bounds` are as in SciPy. `inner(function, start)` replaces L-BFGS-B and returns a minimiser. The
    "theorem" schedule needs the dual's `smoothness` L and `multiplier_bound` B; "pdo" needs a `step_size`.
    Those two stop when the paper's random output is within `epsilon` in expectation. If the constraints
    cannot be met, `converged` is false and `violation` says what remains.
    """
    check_choice("schedule", schedule, ("adaptive", "theorem", "pdo"))
    check_positive(epsilon=epsilon, max_iterations=max_iterations, step_size=step_size)
    check_positive(smoothness=smoothness, multiplier_bound=multiplier_bound)
    x, bounds = _start(x0, bounds)
    problem = _Problem(objective, constraints, gradient, jacobian, bounds)
    if not np.isfinite(values := problem.at(x)).all():
        raise ValueError(f"the objective and constraints must be finite at x0, found {values.tolist()}")
    count, reach = len(values) - 1, max(1.0, float(np.linalg.norm(x)))
    sizes = np.nan_to_num(np.linalg.norm(problem.slopes(x), axis=1)) * reach
    sizes[1:] += np.abs(values[1:])
    sizes[sizes < 1e-6 * (1 + np.abs(values))] = 1.0
    units, pull = sizes[0] / sizes[1:], 0.0
    dual: AcceleratedDual
    if schedule == "adaptive":
        # The pull plays the entropy's part: it keeps the inner problem bounded and the dual smooth.
        dual, pull = Adaptive(units, sizes[1:]), sizes[0] / reach**2
    elif schedule == "theorem" and smoothness and multiplier_bound:
        mu = epsilon / (2 * count * multiplier_bound * max(1, multiplier_bound))
        dual = Fixed(count, theorem_parameters(smoothness + mu, mu, 2 * multiplier_bound))
    elif schedule == "pdo" and step_size:
        dual = Subgradient(count, step_size)
    else:
        needs = "step_size" if schedule == "pdo" else "smoothness and multiplier_bound"
        raise ValueError(f'schedule="{schedule}" needs {needs}')

    iterates, shares, mean, floor, centre, stage_began = [], [], np.zeros(count + 1), -np.inf, x, 0
    for iteration in range(1, int(max_iterations) + 1):
        multipliers = dual.multipliers
        x = problem.minimizer(multipliers, pull, centre, x, inner)
        if not (np.abs(values := problem.at(x)) < 1e100).all():
            raise ValueError(
                f"the Lagrangian is NaN or unbounded below at multipliers {multipliers}: give bounds"
            )
        shares.append(dual.update(values[1:]))
        iterates.append(x)
        mean += shares[-1] * (values - mean)
        floor = max(floor, values[0] + multipliers @ values[1:])
        drift = (
            pull * np.linalg.norm(x - centre) * max(reach, np.linalg.norm(x))
        )  # what the pull may still hide
        if not isinstance(dual, Adaptive):
            if max(mean[0] - floor, np.maximum(mean[1:], 0).sum()) <= epsilon:
                break
            continue
        settled = _shortfall(values, multipliers, values[0]) <= epsilon / 2
        if (settled and drift <= epsilon / 10) or (multipliers > 1e12 * units).any():
            break
        stuck = iteration - stage_began > STAGE_ROUNDS  # not convex here: a stronger pull makes it so
        if settled or stuck or unmet(multipliers, values[1:], units) <= drift / 10:
            change = 10.0 if stuck else 1 / 3 if drift > epsilon / 10 else 1.0
            centre, pull, stage_began = x, pull * change, iteration
            dual.restart(multipliers)

    kept = np.append(np.cumprod(1 - np.array(shares[:0:-1]))[::-1], 1)
    weights = np.array(shares) * kept
    points, weights = np.array(iterates)[weights > 0], weights[weights > 0] / weights.sum()
    floor = floor if pull == 0 else values[0] + multipliers @ values[1:]
    best = min((x, weights @ points), key=lambda point: _shortfall(problem.at(point), multipliers, floor))
    values = problem.at(best)
    return MinimizeResult(
        *(best, float(values[0]), values[1:], float(np.maximum(values[1:], 0).sum()), multipliers),
        converged=bool(max(_shortfall(values, multipliers * (pull > 0), floor), drift) <= epsilon),
        iterations=iteration,
        inner_iterations=problem.evaluations,
        sampled_x=points[np.random.default_rng(seed).choice(len(points), p=weights)],
        iterates=points,
        weights=weights,
    )


def _shortfall(values: np.ndarray, multipliers: np.ndarray, floor: float) -> float:
    """The largest of the violation, the complementary slackness and the height above the dual's value."""
    return float(
        max(np.maximum(values[1:], 0).sum(), np.abs(multipliers * values[1:]).sum(), values[0] - floor)
    )
