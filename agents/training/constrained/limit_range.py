"""Training across a range of one limit: from the loosest to the tightest, keeping snapshots on the way."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.settings import unknown_name
from safe_acrobot.wrappers.layout import CostError

Ranges = Mapping[str, Sequence[float]]
SWEEP = 0.25, 0.95  # the fractions of the run at which the limit starts to tighten, and is at its tightest
# Of the range: it starts this far past its loose end, since training aims a margin inside a limit.
BEYOND = 0.5
SNAPSHOTS = 24  # kept along the range


@dataclass(frozen=True)
class LimitRange:
    """The ends are thresholds, or for a chance constraint risks."""

    name: str
    low: float
    high: float

    @classmethod
    def checked(cls, given: Ranges | None, limits: Any) -> "LimitRange | None":
        """`limits` are the checked ones, or None if they are not known yet."""
        if given is None:
            return None
        try:
            ((name, (low, high)),) = given.items()
            self = cls(name, float(low), float(high))
        except (AttributeError, TypeError, ValueError):
            raise CostError(
                f"limit_range takes one cost's name and its two ends, as in {{'cost': (10, 100)}}, "
                f"found {reprlib.repr(given)}"
            ) from None
        if not -np.inf < self.low < self.high < np.inf:
            raise CostError(f"the limit_range of {name} is empty or has no end: it runs from {low} to {high}")
        if isinstance(limits, dict):
            self.limits_at(0.0, Limits(limits), list(limits))
        return self

    def stored(self) -> dict[str, list[float]]:
        return {self.name: [self.low, self.high]}

    @staticmethod
    def position(progress: float) -> float:
        """From 0 at the loosest limit to 1 at the tightest."""
        return float(np.interp(progress, SWEEP, [0, 1]))

    def limits_at(self, progress: float, limits: Limits, names: Sequence[str]) -> Limits:
        """The limits to train under at this point of the run. The others stay as they are."""
        if self.name not in names:
            raise CostError(unknown_name(str(self.name), list(names), "cost in limit_range"))
        each = list(limits.each)
        limit = each[index := names.index(self.name)]
        field = "risk" if limit.risk is not None else "at_most" if limit.sign > 0 else "at_least"
        for end in self.low, self.high:
            replace(limit, **{field: end})  # type: ignore[arg-type]  # it refuses a risk that is no probability
        beyond = BEYOND * (self.high - self.low)
        loosest, tightest = (
            (self.low - beyond, self.high) if field == "at_least" else (self.high + beyond, self.low)
        )
        if field == "risk":
            loosest = min(loosest, (1 + self.high) / 2)
        position = self.position(progress)
        if min(loosest, tightest) > 0:
            value = loosest * (tightest / loosest) ** position
        else:
            value = loosest + position * (tightest - loosest)
        each[index] = replace(limit, **{field: value})
        return Limits(each)
