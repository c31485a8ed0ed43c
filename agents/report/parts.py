"""What a report says of one limit, and of one member."""

from dataclasses import dataclass

import numpy as np

from safe_acrobot.agents.limits import Limit


@dataclass(frozen=True)
class LimitReport:
    """In the user's terms: shares of episodes for a risk, and a lower bound for a floor."""

    limit: Limit
    target: float  # the limit's risk if it has one, and otherwise its threshold
    estimate: float
    bound: float
    met: bool
    share_out_of_range: float  # of single episodes
    worst: float  # `max_cost` if it was given, and otherwise the worst episode seen
    proven: bool  # false if the bound is approximate, and rests on `assumed_worst`
    assumed_worst: float | None = (
        None  # the worst episode that the bound allows for, where that is beyond `worst`
    )

    @property
    def excess(self) -> float:
        """How far the estimate is on the wrong side of the target."""
        return (self.estimate - self.target) * (self.limit.sign if self.limit.risk is None else 1)


@dataclass(frozen=True)
class MemberReport:
    """One member of an output policy, on those of the episodes that drew it."""

    round: int
    weight: float
    episodes: int
    mean_return: float
    mean_costs: np.ndarray
