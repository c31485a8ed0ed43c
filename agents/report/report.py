"""The evidence: what a policy scored on fresh episodes, and whether that shows it to meet its limits."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from safe_acrobot.agents.episodes import Episodes
from safe_acrobot.agents.limits import Limit, snapped
from safe_acrobot.agents.report import wording
from safe_acrobot.agents.report.bounds import ConfidenceBounds, extrapolated_worst
from safe_acrobot.agents.report.parts import LimitReport, MemberReport
from safe_acrobot.agents.report.sample import ObservationSample
from safe_acrobot.agents.settings import MAX_EPISODES
from safe_acrobot.agents.storage import plain


class LimitWarning(UserWarning):
    """A policy missed its limits in training, a test is too short or has other limits than the policy, or a policy
    is used in a way that no test has covered."""


@dataclass(frozen=True)
class Report:
    """The result of a test on fresh episodes. Print it to read the findings, the assumptions and the verdict.

    :param feasible: Whether the limits are met: every one-sided bound, jointly at 95% confidence, is within its limit.
    :param episodes: The size of the test.
    :param mean_return: The mean undiscounted return.
    :param return_error: The standard error of `mean_return`.
    :param mean_length: Of the episodes, in steps.
    :param cost_names: The order of the four arrays that follow.
    :param cost_limits: Each limit's threshold, or for a chance constraint its probability.
    :param mean_costs: The estimates of the same quantities.
    :param cost_upper_bounds: Their confidence bounds. For a lower limit it is a lower bound.
    :param share_over_limit: The fraction of single episodes whose statistic was past each threshold.
    :param members: The results of an output policy's members.
    :param limits: The same results and more, for each limit by the name of its cost.
    :param episodes_needed: About how many episodes would decide limits that are too close to tell, or None.
    :param deterministic: Whether the policy took its most likely actions.
    :param identical: Whether all the episodes were the same, so that the test says nothing of any other.
    :param sample: Observations from the test, on which `export` and `copy_to` check their copies.
    """

    feasible: bool
    episodes: int
    mean_return: float
    return_error: float
    mean_length: float
    cost_names: tuple[str, ...]
    cost_limits: np.ndarray
    mean_costs: np.ndarray
    cost_upper_bounds: np.ndarray
    share_over_limit: np.ndarray
    members: tuple[MemberReport, ...] = ()
    limits: dict[str, LimitReport] = field(default_factory=dict)
    episodes_needed: int | None = None
    deterministic: bool = False
    identical: bool = False
    sample: ObservationSample | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(
        cls,
        episodes: Episodes,
        names: tuple[str, ...],
        confidence_bounds: ConfidenceBounds,
        worst: np.ndarray | None = None,
        members: tuple[MemberReport, ...] = (),
        deterministic: bool = False,
        identical: bool = False,
    ) -> "Report":
        """Work out the report of a test.

        :param episodes: Those of the test.
        :param names: Of the costs.
        :param confidence_bounds: The limits, and the bound for each.
        :param worst: The largest constraint values that this policy has had on other episodes.
        :param members: The results of its members.
        :param deterministic: Whether it took its most likely actions.
        :param identical: Whether all the episodes were the same.
        """
        limits = confidence_bounds.limits
        n = len(episodes)
        values = confidence_bounds.constraint_values(episodes.costs)
        worst_values = values.max(0)
        if worst is not None:
            worst_values = np.maximum(worst_values, snapped(worst, limits.constraint_limits))
        has_max_cost = np.isfinite(confidence_bounds.max_values) & ~limits.is_chance
        worst_values = np.where(has_max_cost, confidence_bounds.max_values, worst_values)
        means = snapped(np.clip(values.mean(0), values.min(0), values.max(0)), limits.constraint_limits)

        histograms = [_histogram(column) for column in values.T]
        costs = range(len(limits))
        bounds = np.array([confidence_bounds.bound(k, *histograms[k], n, worst_values[k]) for k in costs])
        met = bounds <= limits.constraint_limits
        needed = [
            _episodes_needed(confidence_bounds, k, *histograms[k], n, worst_values[k])
            for k in costs
            if not met[k]
        ]
        assumed_worst = np.array([extrapolated_worst(*histogram, n) for histogram in histograms])
        assumes_worse = (assumed_worst > worst_values) & ~confidence_bounds.proven
        out_of_range = limits.violated(episodes.costs).mean(0)

        limit_reports = {
            name: LimitReport(
                limit=limits.each[k],
                target=float(limits.for_user(limits.constraint_limits)[k]),
                estimate=float(limits.for_user(means)[k]),
                bound=float(limits.for_user(bounds)[k]),
                met=bool(met[k]),
                share_out_of_range=float(out_of_range[k]),
                worst=float(limits.for_user(worst_values)[k]),
                proven=bool(confidence_bounds.proven[k]),
                assumed_worst=float(limits.for_user(assumed_worst)[k]) if assumes_worse[k] else None,
            )
            for k, name in enumerate(names)
        }
        return cls(
            feasible=bool(met.all()),
            episodes=n,
            mean_return=float(episodes.returns.mean()),
            return_error=float(episodes.returns.std(ddof=1) / np.sqrt(n)) if n > 1 else np.inf,
            mean_length=float(episodes.lengths.mean()),
            cost_names=names,
            cost_limits=limits.for_user(limits.constraint_limits),
            mean_costs=limits.for_user(means),
            cost_upper_bounds=limits.for_user(bounds),
            share_over_limit=out_of_range,
            members=members,
            limits=limit_reports,
            episodes_needed=max(needed) if needed and all(needed) else None,
            deterministic=deterministic,
            identical=identical,
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON: infinities become None."""
        return dict(plain({name: value for name, value in vars(self).items() if name != "sample"}))

    def state_dict(self) -> dict[str, Any]:
        """The whole report, for a file."""
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Report":
        """The reverse of `state_dict`.

        :param state: What that returned.
        """
        limits = {
            name: LimitReport(**fields | {"limit": Limit(**fields["limit"])})
            for name, fields in state["limits"].items()
        }
        members = tuple(MemberReport(**fields) for fields in state["members"])
        sample = state.get("sample") and ObservationSample(**state["sample"])
        return replace(cls(**state), members=members, limits=limits, sample=sample)

    def __str__(self) -> str:
        actions = ", with deterministic actions" if self.deterministic else ""
        head = (
            f"Return {self.mean_return:.4g} ± {self.return_error:.2g} on {self.episodes:,} episodes{actions}."
        )
        return "\n".join(
            [head, *wording.lines(self.limits, self.episodes, self.episodes_needed, self.identical)]
        )


def _histogram(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and the fraction of the sample that has each."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct, counts / len(values)


def _episodes_needed(
    confidence_bounds: ConfidenceBounds,
    cost: int,
    values: np.ndarray,
    fractions: np.ndarray,
    n: int,
    worst: float,
) -> int:
    """The size at which a sample like this one would pass with a standard error to spare, or 0 if there is none."""
    limit = confidence_bounds.limits.constraint_limits[cost]
    mean = fractions @ values
    if mean > limit:
        return 0
    std = np.sqrt(fractions @ np.square(values - mean))
    size = np.ceil(n * 1.1)
    while size <= MAX_EPISODES:
        if confidence_bounds.bound(cost, values, fractions, size, worst) + std / np.sqrt(size) <= limit:
            return int(size)
        size = np.ceil(size * 1.1)
    return 0
