"""Quick ways to a good point where the functions are smooth. What they return is checked like any other."""

import numpy as np
from scipy import optimize

from safe_acrobot.agents.exact.convex.functions import Functions, Tangent

FARTHEST = 1e9  # scales: a longer move has lost its way
SQP_STEPS = 100


def restored(functions: Functions, at: Tangent, scale: np.ndarray) -> np.ndarray:
    """The shortest move that mends the broken constraints, by their slopes."""
    broken = 1 + np.flatnonzero(at.values[1:] > 0)
    rows = at.slopes[broken] * scale * ((functions.low < at.x) & (at.x < functions.high))
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    move = np.linalg.lstsq(
        rows / norms[:, None], -np.minimum(at.values[broken] / norms, FARTHEST), rcond=1e-8
    )[0]
    return functions.inside(at.x + scale * move)


def sqp(functions: Functions, at: Tangent, scale: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """SLSQP, in the problem's own units."""
    units = np.abs(at.slopes) @ scale + changes
    units = np.where(units > 0, units, 1.0) / len(scale)
    last = dict[bytes, np.ndarray]()

    def values(z: np.ndarray) -> np.ndarray:
        return np.minimum(functions.at(functions.inside(at.x + scale * z)) / units, 1e30)

    def slopes(z: np.ndarray) -> np.ndarray:
        if (key := z.tobytes()) not in last:
            last.clear()
            last[key] = functions.tangent(functions.inside(at.x + scale * z), scale).slopes
        return last[key] * scale / units[:, None]

    rule = {"type": "ineq", "fun": lambda z: -values(z)[1:], "jac": lambda z: -slopes(z)[1:]}
    z = optimize.minimize(
        lambda z: values(z)[0],
        np.zeros_like(at.x),
        jac=lambda z: slopes(z)[0],
        method="SLSQP",
        bounds=optimize.Bounds((functions.low - at.x) / scale, (functions.high - at.x) / scale),
        constraints=[rule] if len(units) > 1 else [],
        options={"ftol": 1e-14, "maxiter": SQP_STEPS},
    ).x
    return functions.inside(at.x + scale * z) if np.abs(z).max() < FARTHEST else at.x
