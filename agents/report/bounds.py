"""Upper confidence bounds on expected episode costs."""

import numpy as np
from scipy import stats

CONFIDENCE = 0.95


def risk_per_limit(limits: np.ndarray) -> float:
    """Bonferroni's share, so that the bounds hold jointly. A fifth is kept back: both bounds are approximate."""
    return 0.8 * (1 - CONFIDENCE) / max(1, int(np.isfinite(limits).sum()))


def upper_bounds(costs: np.ndarray, limits: np.ndarray, worst: np.ndarray | None = None) -> np.ndarray:
    """For episodes' costs (n, K): the larger of Student's bound and Gaffke's.

    Student's bound is too low when large costs are rare. Gaffke's is a quantile of the mean under uniform
    Dirichlet weights, with one more episode at the `worst` cost known; here it comes from three moments.
    """
    n, risk = len(costs), risk_per_limit(limits)
    if n < 2:
        return np.full(len(limits), np.inf)
    student = costs.mean(0) + stats.t.isf(risk, n - 1) * costs.std(0, ddof=1) / np.sqrt(n)

    never = ~costs.any(0)
    top = costs.max(0) if worst is None else np.maximum(costs.max(0), worst)
    top = np.where(never & (top == 0), 1.0, top)  # a cost of unknown size may yet occur
    points = np.vstack([costs, top])
    centred = points - points.mean(0)
    spread = np.sqrt(np.mean(centred**2, 0) / (n + 2))
    skew = 2 * np.mean((centred / np.where(spread > 0, spread, 1)) ** 3, 0) / ((n + 2) * (n + 3))
    gaffke = points.mean(0) + spread * stats.pearson3.isf(risk, skew)

    # No sample can prove a mean of exactly 0, so a limit of 0 counts as met when no cost occurs.
    exact = (never & (limits == 0)) | (points == top).all(0)
    return np.where(exact, costs[0], np.maximum(student, gaffke))
