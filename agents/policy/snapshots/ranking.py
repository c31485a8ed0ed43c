"""Which snapshots are worth keeping and testing, going by the episodes that they played in training."""

from collections.abc import Iterable

import numpy as np

from safe_acrobot.agents.policy.snapshots.member import Member

# Of the limit: the width of the levels of violation beside it. Each further one is twice as wide.
FINEST_LEVEL = 0.05


def ranked(members: Iterable[Member]) -> list[Member]:
    """Those that played in training, the most promising first.

    The safest leads. Then come those of highest return within each level of violation, then the second highest, and
    so on. Among those of one place, the nearer to the limit is the earlier. Of two equals, the later snapshot wins.
    """
    played = [member for member in members if member.trained_excess is not None]
    if not played:
        return []
    played.sort(key=lambda member: (member.trained_return or 0.0, member.round), reverse=True)
    violations = np.array([member.trained_excess for member in played])
    levels = np.sign(violations) * np.ceil(np.log2(1 + np.abs(violations) / FINEST_LEVEL))
    places = np.tril(levels <= levels[:, None]).sum(1)
    places[violations.argmin()] = 0
    return [played[index] for index in np.lexsort((np.abs(levels), places))]
