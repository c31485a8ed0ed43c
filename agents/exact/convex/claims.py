"""Checks of a claim by values alone, far from the point where slopes were taken."""

import numpy as np

from safe_acrobot.agents.exact.convex.functions import Functions, Tangent

LADDER = 1e3 ** np.arange(1, 16)  # multiples of a scale, or of a distance


def hidden_fall(functions: Functions, at: Tangent, scale: np.ndarray, tolerances: np.ndarray) -> float:
    """How many scales away a function falls, along a variable in which it showed no slope. Otherwise 0."""
    farthest = 0.0
    for i, unseen in enumerate((np.abs(at.slopes) <= at.slope_errors).T):
        watched = np.tile(unseen, (2, 1))
        for multiple in LADDER:
            if not watched.any():
                break
            moved = functions.sides(at.x, i, multiple * scale[i]) - at.values
            if (watched & (moved < -tolerances)).any():
                farthest = max(farthest, multiple)
                break
            watched &= moved <= tolerances  # a convex function that has risen does not fall again
    return farthest


def keeps_falling(
    functions: Functions, x: np.ndarray, first_scale: np.ndarray, tolerances: np.ndarray
) -> bool:
    """Whether a ray onwards from `x` stays within the constraints and the objective never levels off."""
    travel = x - functions.start
    reach = np.abs(travel) / first_scale
    for least in 0, 1e-9 * reach.max():  # variables that have stayed behind may be only noise
        points = x + LADDER[:, None] * np.where(reach >= least, travel, 0)
        if (functions.inside(points) != points).any():
            continue
        values = np.array([functions.at(point) for point in points])
        falls = -np.diff(values[:, 0])
        is_within = (values[:, 1:] <= 1e-6 * LADDER[:, None] * tolerances[1:]).all()
        if is_within and falls[0] > 0 and (falls[1:] >= 0.99 * falls[:-1]).all():
            return True
    return False
