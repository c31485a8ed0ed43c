"""The evidence: what a policy scored on fresh episodes, and whether that shows it to meet its limits."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from safe_acrobot.agents.episodes import Episodes
from safe_acrobot.agents.limits import Limit, snapped
from safe_acrobot.agents.report import wording
from safe_acrobot.agents.report.bounds import Judge, extrapolated_worst
from safe_acrobot.agents.report.parts import LimitReport, MemberReport
from safe_acrobot.agents.report.sample import ObservationSample
from safe_acrobot.agents.settings import MAX_EPISODES
from safe_acrobot.agents.storage import plain


class LimitWarning(UserWarning):
    """A policy missed its limits in training, or is used in a way that no test has covered."""


@dataclass(frozen=True)
class Report:
    """`feasible` means that one-sided 95% bounds, jointly over the costs, are within the limits.

    The arrays are `limits`' targets, estimates and bounds side by side, in the order of `cost_names`.
    """

    feasible: bool
    episodes: int
    mean_return: float
    return_error: float  # the standard error of `mean_return`
    mean_length: float
    cost_names: tuple[str, ...]
    cost_limits: np.ndarray
    mean_costs: np.ndarray
    cost_upper_bounds: np.ndarray
    share_over_limit: np.ndarray  # of single episodes, whose number is out of range
    members: tuple[MemberReport, ...] = ()
    limits: dict[str, LimitReport] = field(default_factory=dict)
    episodes_needed: int | None = None  # to settle the limits that are too close to tell
    deterministic: bool = False  # whether the policy acted greedily
    sample: ObservationSample | None = field(default=None, repr=False, compare=False)  # to check copies on

    @classmethod
    def of(
        cls,
        episodes: Episodes,
        names: tuple[str, ...],
        judge: Judge,
        worst: np.ndarray | None = None,
        members: tuple[MemberReport, ...] = (),
        deterministic: bool = False,
    ) -> "Report":
        """`worst` holds the largest scores that this policy has had on other episodes."""
        limits, n, scores = judge.limits, len(episodes), judge.scores(episodes.costs)
        worst = scores.max(0) if worst is None else np.maximum(scores.max(0), snapped(worst, limits.ceilings))
        worst = np.where(np.isfinite(judge.max_scores) & ~limits.risky, judge.max_scores, worst)
        means = snapped(np.clip(scores.mean(0), scores.min(0), scores.max(0)), limits.ceilings)
        samples = [_distinct(column) for column in scores.T]
        bounds = np.array([judge.bound(k, *samples[k], n, worst[k]) for k in range(len(limits))])
        met = bounds <= limits.ceilings
        needed = [_needed(judge, k, *samples[k], n, worst[k]) for k in np.flatnonzero(~met).tolist()]

        reach = np.array([extrapolated_worst(*sample, n) for sample in samples])
        beyond = (reach > worst) & ~judge.proven
        assumed = [
            value if is_beyond else None
            for value, is_beyond in zip(limits.shown(reach).tolist(), beyond, strict=True)
        ]
        targets, means, bounds, worst = map(limits.shown, (limits.ceilings, means, bounds, worst))
        shares = limits.broken(episodes.costs).mean(0)
        columns = (array.tolist() for array in (targets, means, bounds, met, shares, worst, judge.proven))
        returns = episodes.returns
        return cls(
            feasible=bool(met.all()),
            episodes=n,
            mean_return=float(returns.mean()),
            return_error=float(returns.std(ddof=1) / np.sqrt(n)) if n > 1 else np.inf,
            mean_length=float(episodes.lengths.mean()),
            cost_names=names,
            cost_limits=targets,
            mean_costs=means,
            cost_upper_bounds=bounds,
            share_over_limit=shares,
            members=members,
            limits=dict(zip(names, map(LimitReport, limits.each, *columns, assumed), strict=True)),
            episodes_needed=max(needed) if needed and all(needed) else None,
            deterministic=deterministic,
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON: infinities become None."""
        return dict(plain({name: value for name, value in vars(self).items() if name != "sample"}))

    def state_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Report":
        limits = {
            n: LimitReport(**own | {"limit": Limit(**own["limit"])}) for n, own in state["limits"].items()
        }
        members = tuple(MemberReport(**own) for own in state["members"])
        sample = state.get("sample") and ObservationSample(**state["sample"])
        return replace(cls(**state), members=members, limits=limits, sample=sample)

    def __str__(self) -> str:
        how = ", acting greedily" * self.deterministic
        head = f"Return {self.mean_return:.4g} ± {self.return_error:.2g} on {self.episodes:,} episodes{how}."
        return "\n".join([head, *wording.lines(self.limits, self.episodes, self.episodes_needed)])


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct, counts / len(values)


def _needed(judge: Judge, k: int, values: np.ndarray, shares: np.ndarray, n: int, worst: float) -> int:
    """The episodes at which a sample like this one would pass with a standard error to spare; 0 if none."""
    spread, size = np.sqrt(shares @ np.square(values - shares @ values)), float(n)
    if shares @ values > judge.limits.ceilings[k]:
        return 0
    while (size := np.ceil(size * 1.1)) <= MAX_EPISODES:
        if judge.bound(k, values, shares, size, worst) + spread / np.sqrt(size) <= judge.limits.ceilings[k]:
            return int(size)
    return 0
