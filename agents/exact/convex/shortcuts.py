"""Quick ways to a good point where the functions are smooth. What they return is checked like any other."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize

from safe_acrobot.agents.exact.convex.functions import ROUNDING, Functions, Tangent
from safe_acrobot.agents.exact.convex.units import Units

FARTHEST = 1e9  # scales: a longer move has lost its way
SQP_STEPS = 100  # and five more for each variable
OPPOSITE = 1e-13  # of a cosine


def restored(functions: Functions, at: Tangent, scale: np.ndarray) -> np.ndarray:
    """The shortest move that mends the broken constraints, by their slopes."""
    broken = 1 + np.flatnonzero(at.values[1:] > 0)
    rows = at.slopes[broken] * scale * ((functions.low < at.x) & (at.x < functions.high))
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    move = np.linalg.lstsq(
        rows / norms[:, None], -np.minimum(at.values[broken] / norms, FARTHEST), rcond=1e-8
    )[0]
    return functions.inside(at.x + scale * move)


def _kinds(values: np.ndarray, slopes: np.ndarray) -> dict[str, np.ndarray]:
    """Two constraints that are each other's negative make one equality. SLSQP founders on them as they are."""
    rows = np.column_stack([slopes, values])[1:]
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    opposite = rows @ rows.T < -1 + OPPOSITE
    kinds = {"eq": np.triu(opposite).any(1) & ~np.tril(opposite).any(1), "ineq": ~opposite.any(1)}
    return {kind: 1 + np.flatnonzero(chosen) for kind, chosen in kinds.items() if chosen.any()}


def sqp(functions: Functions, at: Tangent, local: Units, merit: Callable[[np.ndarray], float]) -> np.ndarray:
    """SLSQP, in the problem's own units. It may wander off after its best point, so that is kept by `merit`."""
    scale = local.scale
    units = np.abs(at.slopes) @ scale + local.changes
    units = np.where(units > 0, units, 1.0) / len(scale)
    noise = ROUNDING * ((np.abs(at.values) + np.abs(at.slopes) @ np.abs(at.x)) / units).max()
    best = [(np.inf, at.x)]

    def point(z: np.ndarray) -> np.ndarray:
        return functions.inside(at.x + scale * z)

    def values(z: np.ndarray) -> np.ndarray:
        found = functions.at(point(z))
        if merit(found) <= best[0][0] and np.abs(z).max() < FARTHEST:
            best[0] = merit(found), point(z)
        return np.minimum(found / units, 1e30)

    @lru_cache(1)
    def slopes(z: tuple[float, ...]) -> np.ndarray:
        return functions.tangent(point(np.array(z)), scale).slopes * scale / units[:, None]

    def rule(kind: str, rows: np.ndarray) -> dict[str, Any]:
        return {"type": kind, "fun": lambda z: -values(z)[rows], "jac": lambda z: -slopes(tuple(z))[rows]}

    result = optimize.minimize(
        lambda z: values(z)[0],
        np.zeros_like(at.x),
        jac=lambda z: slopes(tuple(z))[0].copy(),  # SLSQP misreads a strided array
        method="SLSQP",
        bounds=optimize.Bounds((functions.low - at.x) / scale, (functions.high - at.x) / scale),
        constraints=[rule(*each) for each in _kinds(at.values, at.slopes * scale).items()],
        options={"ftol": max(1e-14, noise), "maxiter": SQP_STEPS + 5 * min(len(scale), 100)},
    )
    return point(result.x) if result.success and np.abs(result.x).max() < FARTHEST else best[0][1]
