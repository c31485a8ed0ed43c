"""Constraint tightening. The target of training is each limit, tightened by a margin that shrinks as the run goes on.

Early updates are the largest and the least well aimed, so they need the most margin. It also leaves
`certify` good policies at every distance from the limit, whatever the size of its test.
"""

import numpy as np

from safe_acrobot.agents.settings import DualSettings

FIRST_MARGIN = 0.3  # of the distance between the limit and the lowest episode seen
LAST_MARGIN = 0.03  # so that the output policy is within its limits even without `certify`


def margin(settings: DualSettings, slack: np.ndarray, unit: np.ndarray, progress: float) -> np.ndarray:
    """How far inside each limit training aims.

    :param settings: A numeric `margin` is a fixed fraction of the unit, and the paper's schedule has none.
    :param slack: How far the lowest episode so far was inside each limit. A target beyond that may be out of
        reach, and would raise its multiplier for ever.
    :param unit: The unit of each limit's violation, which is usually the limit itself.
    :param progress: The fraction of training that is done, from 0 to 1.
    """
    if settings.margin != "auto":
        return settings.margin * unit
    if settings.is_paper_schedule:
        return np.zeros_like(unit)
    return np.interp(progress, [0, 1], [FIRST_MARGIN, LAST_MARGIN]) * np.clip(slack, 0, unit)
