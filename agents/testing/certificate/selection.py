"""Selecting the mixture, or the one candidate, of highest return that is likely to pass the test.

There is one rule: the test's bounds must be within the limits even if the test comes out `Z_SCORE` standard
errors worse than predicted. This is the candidate selection of Seldonian algorithms (Thomas and others, 2019).
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

from safe_acrobot.agents.testing.certificate.estimates import Estimates

Z_SCORE = 2.2  # more than the 1.65 of a 95% chance, since the candidates that look best have often been lucky
LARGER_Z_SCORE = 3.3  # among many candidates of equal merit, luck counts for more. So this one is used,
AFFORDABLE_LOSS = 0.03  # if it costs no more than this fraction of the return

# These belong to the optimisers, and do not change the problem that is solved.
VIOLATION_PENALTY = 1000  # for one unit of violation, where the range of the returns is 1
START_OFFSETS = 0.0, 0.05  # SLSQP is local, so it starts on the limits and then this far inside them
SMALLEST_WEIGHT = 1e-3
TOLERANCE = 1e-6


class Selection(NamedTuple):
    weights: np.ndarray
    mean_return: float
    violation: float  # predicted for the test, and summed over the limits

    def rank(self) -> tuple[float, float]:
        return -self.violation, self.mean_return


class Selector(Protocol):
    """`with_bounds` says whether the test's bounds must be within the limits, or only its means."""

    def __call__(self, estimates: Estimates, z_score: float, with_bounds: bool) -> Selection: ...


def _assess(estimates: Estimates, weights: np.ndarray, z_score: float, with_bounds: bool) -> Selection:
    width = estimates.bound_width(weights) if with_bounds else 0.0
    violation = estimates.violation(weights, width, z_score)
    return Selection(
        weights, float(weights @ estimates.returns), float(violation[violation > TOLERANCE].sum())
    )


def _objective(returns: np.ndarray, n_limits: int) -> np.ndarray:
    """The linear loss of the variables: the candidates' weights, and then a slack for each limit."""
    regrets = (returns.max() - returns) / (np.ptp(returns) or 1.0)
    return np.append(regrets, np.full(n_limits, VIOLATION_PENALTY))


def _normalized(weights: np.ndarray) -> np.ndarray:
    weights = np.where(weights > SMALLEST_WEIGHT * weights.max(), weights, 0)
    return weights / weights.sum()


def _linear_program(returns: np.ndarray, violations: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The weights of highest return whose mean of `violations` is at most 0; failing that, the least."""
    n_candidates, n_limits = violations.shape
    result = optimize.linprog(
        _objective(returns, n_limits),
        A_ub=np.hstack([violations.T, -np.eye(n_limits)]) if n_limits else None,
        b_ub=np.zeros(n_limits) if n_limits else None,
        A_eq=[np.append(np.ones(n_candidates), np.zeros(n_limits))],
        b_eq=[1],
        bounds=[(0, float(is_allowed)) for is_allowed in allowed] + [(0, None)] * n_limits,
    )
    return _normalized(result.x[:n_candidates] if result.success else allowed.astype(float))


def _refine(estimates: Estimates, start: np.ndarray, z_score: float, with_bounds: bool) -> np.ndarray:
    """Solve the nonlinear problem by SLSQP. What the bounds add to `normal_width` is held at its value at `start`."""
    extra_width = estimates.bound_width(start) - estimates.normal_width(start)
    free = np.flatnonzero(estimates.allowed)
    n_limits = len(estimates.constraint_limits)
    objective = _objective(estimates.returns[free], n_limits) / np.sqrt(VIOLATION_PENALTY)
    is_weight = np.append(np.ones(len(free)), np.zeros(n_limits))

    def weights_in(variables: np.ndarray) -> np.ndarray:
        return np.bincount(free, variables[: len(free)], len(start))

    def violation(weights: np.ndarray) -> np.ndarray:
        width = estimates.normal_width(weights) + extra_width if with_bounds else 0.0
        return estimates.violation(weights, width, z_score)

    def slack_left(variables: np.ndarray) -> np.ndarray:
        return variables[len(free) :] - violation(weights_in(variables))

    def slack_jacobian(variables: np.ndarray) -> np.ndarray:
        gradient = estimates.violation_gradient(weights_in(variables), z_score, with_bounds)
        return np.hstack([-gradient[free].T, np.eye(n_limits)])

    constraints = [{"type": "eq", "fun": lambda x: is_weight @ x - 1, "jac": lambda _: is_weight}]
    if n_limits:
        constraints.append({"type": "ineq", "fun": slack_left, "jac": slack_jacobian})
    result = optimize.minimize(
        lambda x: (objective @ x, objective),
        np.append(start[free], np.maximum(violation(start), 0)),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * len(objective),
        constraints=constraints,
        options={"maxiter": 40, "ftol": 1e-7},
    )
    if not np.isfinite(result.x).all() or weights_in(result.x).max() <= 0:
        return start
    return _normalized(weights_in(result.x))


def best_mixture(estimates: Estimates, z_score: float, with_bounds: bool) -> Selection:
    """The `Selector` of a mixture."""
    violations = (
        estimates.means + z_score * estimates.errors / 2 - estimates.constraint_limits
    ) / estimates.units
    found = []
    for offset in START_OFFSETS:
        weights = _linear_program(estimates.returns, violations + offset, estimates.allowed)
        for _ in range(2):
            weights = _refine(estimates, weights, z_score, with_bounds)
        # The last pass moved the width of the bounds a little, so the check allows for that.
        found.append(_assess(estimates, weights, 0.9 * z_score, with_bounds))
        if not found[-1].violation:
            break
    return max(found, key=Selection.rank)


def each_candidate(estimates: Estimates, z_score: float, with_bounds: bool) -> list[Selection]:
    """Each allowed candidate by itself."""
    one_hot = np.eye(len(estimates.allowed))[estimates.allowed]
    return [_assess(estimates, weights, z_score, with_bounds) for weights in one_hot]


def best_candidate(estimates: Estimates, z_score: float, with_bounds: bool) -> Selection:
    """The `Selector` of one network."""
    return max(each_candidate(estimates, z_score, with_bounds), key=Selection.rank)


def select(estimates: Estimates, selector: Selector) -> np.ndarray:
    """The weights that are likely to pass, or else the likeliest.

    If nothing is expected to pass, no return is given up for the bounds, and only the means must meet the limits.
    """
    for z_score in Z_SCORE, Z_SCORE / 2, 0.0:
        selection = selector(estimates, z_score, with_bounds=True)
        if not _assess(estimates, selection.weights, z_score=0.0, with_bounds=True).violation:
            break
    else:
        return selector(estimates, z_score=1.0, with_bounds=False).weights
    safer = selector(estimates, LARGER_Z_SCORE, with_bounds=True)
    loss = selection.mean_return - safer.mean_return
    if not safer.violation and loss <= AFFORDABLE_LOSS * abs(selection.mean_return):
        return safer.weights
    return selection.weights


def single_if_as_good(estimates: Estimates, weights: np.ndarray) -> np.ndarray:
    """One network, which is what people deploy, if it is likely to pass and earns as much within noise."""
    if np.count_nonzero(weights) == 1:
        return weights
    single = select(estimates, best_candidate)
    difference = weights - single
    noise = np.sqrt(np.square(difference) @ np.square(estimates.return_errors))
    is_as_good = difference @ estimates.returns <= noise
    return (
        single
        if is_as_good and not _assess(estimates, single, Z_SCORE, with_bounds=True).violation
        else weights
    )


def challenger(estimates: Estimates, weights: np.ndarray, among: np.ndarray | bool = True) -> int | None:
    """The candidate of highest return that would pass if its episodes so far are typical of it.

    None if there is none, or if the selected `weights` are likely to pass and it would gain little over them.
    `among` is a mask of the candidates to consider.
    """
    selected = _assess(estimates, weights, Z_SCORE, with_bounds=True)
    least = (
        -np.inf if selected.violation else selected.mean_return + AFFORDABLE_LOSS * abs(selected.mean_return)
    )
    is_eligible = estimates.allowed & among & (estimates.returns > least)
    for index in np.argsort(-estimates.returns).tolist():
        if is_eligible[index]:
            width = estimates.bound_width(np.eye(len(weights))[index])
            if (estimates.hoped_means[index] + width <= estimates.constraint_limits).all():
                return index
    return None
