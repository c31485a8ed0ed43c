"""What a report says of one limit, and of one member."""

from dataclasses import dataclass

import numpy as np

from safe_acrobot.agents.constraints.limits import Limit


@dataclass(frozen=True)
class LimitReport:
    """The result for one limit, in its own terms: probabilities for a chance constraint, and otherwise costs.

    :param limit: The limit that was tested.
    :param target: Its `risk` if it has one, and otherwise its threshold.
    :param estimate: The mean over the test's episodes.
    :param bound: The one-sided confidence bound on that mean. For a lower limit it is a lower bound.
    :param met: Whether the bound is within the target.
    :param share_out_of_range: The fraction of single episodes whose statistic was past the threshold.
    :param worst: `max_cost` if it was given, and otherwise the worst episode on record.
    :param proven: False if the bound rests on a seen ceiling, and so is not exact.
    :param assumed_worst: That seen ceiling, if it is beyond `worst`.
    :param ceiling: The worst that the bound allows an episode to be. None under a chance constraint.
    :param ceiling_kind: Where that is from: "given" as `max_cost`, "declared" by the env's `max_step_cost`,
        "derived" from a cost that is a bool, or "seen". None in a report from before format 5.
    :param was_binding: Whether training ended under this same limit, with its multiplier above 0.
    """

    limit: Limit
    target: float
    estimate: float
    bound: float
    met: bool
    share_out_of_range: float
    worst: float
    proven: bool
    assumed_worst: float | None = None
    ceiling: float | None = None
    ceiling_kind: str | None = None
    was_binding: bool = False

    @property
    def excess(self) -> float:
        """The constraint violation: how far the estimate is on the wrong side of the target."""
        return (self.estimate - self.target) * (self.limit.sign if self.limit.risk is None else 1)


@dataclass(frozen=True)
class MemberReport:
    """The result for one member of an output policy, on the episodes that drew it.

    :param round: The round of training that it is from.
    :param weight: Its probability in the mixture.
    :param episodes: How many it played.
    :param mean_return: Over those.
    :param mean_costs: The estimate for each limit, over those.
    """

    round: int
    weight: float
    episodes: int
    mean_return: float
    mean_costs: np.ndarray
