"""The evidence: what a policy scored on fresh episodes, and whether that shows it to meet its limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_acrobot.agents.episodes import Episodes
from safe_acrobot.agents.report.bounds import CONFIDENCE, upper_bounds
from safe_acrobot.agents.storage import plain


@dataclass(frozen=True)
class MemberReport:
    """One member of an output policy, on those of the episodes that drew it."""

    round: int
    weight: float
    episodes: int
    mean_return: float
    mean_costs: np.ndarray


@dataclass(frozen=True)
class Report:
    """`feasible` means that one-sided 95% upper bounds, jointly over the costs, are within the limits."""

    feasible: bool
    episodes: int
    mean_return: float
    return_error: float  # the standard error of `mean_return`
    mean_length: float
    cost_names: tuple[str, ...]
    cost_limits: np.ndarray
    mean_costs: np.ndarray
    cost_upper_bounds: np.ndarray
    share_over_limit: np.ndarray  # of single episodes; the limits are on the mean
    members: tuple[MemberReport, ...] = ()

    @classmethod
    def of(
        cls,
        episodes: Episodes,
        names: tuple[str, ...],
        limits: np.ndarray,
        worst: np.ndarray | None = None,
        members: tuple[MemberReport, ...] = (),
    ) -> "Report":
        returns, costs = episodes.returns, episodes.costs
        bounds = upper_bounds(costs, limits, worst)
        return cls(
            feasible=bool((bounds <= limits).all()),
            episodes=len(episodes),
            mean_return=float(returns.mean()),
            return_error=float(returns.std(ddof=1) / np.sqrt(len(returns))) if len(returns) > 1 else np.inf,
            mean_length=float(episodes.lengths.mean()),
            cost_names=names,
            cost_limits=limits,
            mean_costs=costs.mean(0),
            cost_upper_bounds=bounds,
            share_over_limit=(costs > limits).mean(0),
            members=members,
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON: infinities become None."""
        return dict(plain(self))

    def __str__(self) -> str:
        lines = [f"Return {self.mean_return:.4g} ± {self.return_error:.2g} on {self.episodes:,} episodes."]
        misses = []
        columns = self.cost_limits, self.mean_costs, self.cost_upper_bounds, self.share_over_limit
        for name, limit, mean, bound, share in zip(self.cost_names, *columns, strict=True):
            lines.append(
                f"  {name}: mean {mean:.4g}, upper bound {bound:.4g}, limit {limit:.4g}; "
                f"{share:.0%} of single episodes are over it"
            )
            if mean > limit:
                misses.append(f"{name} is over its limit by {mean - limit:.4g}")
            elif bound > limit:
                misses.append(f"{name} is too close to its limit to tell from these episodes")
        if self.feasible:
            return "\n".join([*lines, f"The limits are met, with {CONFIDENCE:.0%} confidence."])
        verdict = "NOT met" if (self.mean_costs > self.cost_limits).any() else "NOT shown to be met"
        return "\n".join([*lines, f"The limits are {verdict}: {'; '.join(misses)}."])
