"""Constraint tightening. The target of training is each limit, tightened by a margin that shrinks as the run goes on.

Early updates are the largest and the least well aimed, so they need the most margin. It also leaves
`certify` good policies at every distance from the limit. It never shrinks below what a test of the default size needs.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from safe_acrobot.agents.constraints.limits import default_episodes
from safe_acrobot.agents.report.bounds import ConfidenceBounds
from safe_acrobot.agents.settings import DualSettings

FIRST_MARGIN = 0.3  # of the distance between the limit and the lowest episode seen
LAST_MARGIN = 0.03  # so that the output policy is within its limits even without `certify`
LARGEST_RISK_MARGIN = 0.7  # a small risk needs more than `FIRST_MARGIN`, since its test sees few events
SPARE_ERRORS = 1.0  # a policy on target passes even if its test comes out this many standard errors worse


def _most_events(risk: float, episodes: int, error: float) -> int:
    """With which Clopper and Pearson's bound is still within the risk."""
    return max(0, int(special.bdtrik(error, episodes, risk)))


def margin_for_test(bounds: ConfidenceBounds, variances: np.ndarray, worst: np.ndarray) -> np.ndarray:
    """How far inside each limit a policy must be for a test of the default size to show it.

    :param bounds: Those of the test.
    :param variances: Of the episodes' constraint values.
    :param worst: The worst of those on record.
    """
    episodes = default_episodes(bounds.limits)
    margins = np.zeros(len(variances))
    for k in np.flatnonzero(np.isfinite(bounds.limits.constraint_limits)).tolist():
        limit = bounds.limits.constraint_limits[k]
        if bounds.limits.is_chance[k]:
            passing = _most_events(limit, episodes, bounds.error_each) / episodes
            margins[k] = limit - passing + SPARE_ERRORS * np.sqrt(passing * (1 - passing) / episodes)
            continue
        # A policy on its limit, with the spread of the latest episodes.
        std = np.sqrt(variances[k])
        values = np.minimum(limit + np.array([-std, std]), bounds.max_values[k])
        bound = bounds.bound(k, values, np.full(2, 0.5), episodes, max(worst[k], values.max()))
        margins[k] = bound - values.mean() + SPARE_ERRORS * std / np.sqrt(episodes)
    return margins


def margin(
    settings: DualSettings,
    slack: np.ndarray,
    unit: np.ndarray,
    progress: float,
    for_test: Callable[[], np.ndarray],
    is_chance: np.ndarray,
) -> np.ndarray:
    """How far inside each limit training aims.

    :param settings: A numeric `margin` is a fixed fraction of the unit, and the paper's schedule has none.
    :param slack: How far the lowest episode so far was inside each limit. A target beyond that may be out of
        reach, and would raise its multiplier for ever.
    :param unit: The unit of each limit's violation, which is usually the limit itself.
    :param progress: The fraction of training that is done, from 0 to 1.
    :param for_test: Returns the `margin_for_test`.
    :param is_chance: Which limits are on a risk.
    """
    if settings.margin != "auto":
        return settings.margin * unit
    if settings.is_paper_schedule:
        return np.zeros_like(unit)
    room = np.clip(slack, 0, unit)
    least = np.minimum(for_test(), np.where(is_chance, LARGEST_RISK_MARGIN, FIRST_MARGIN) * room)
    return np.maximum(np.interp(progress, [0, 1], [FIRST_MARGIN, LAST_MARGIN]) * room, least)
