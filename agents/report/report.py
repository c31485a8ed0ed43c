"""The evidence: what a policy scored on fresh episodes, and whether that shows it to meet its limits."""

import textwrap
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.constraints.limits import Limit, snapped
from safe_acrobot.agents.report import wording
from safe_acrobot.agents.report.bounds import SEEN_EPISODES, ConfidenceBounds, last_look
from safe_acrobot.agents.report.evidence import Evidence
from safe_acrobot.agents.report.parts import LimitReport, MemberReport
from safe_acrobot.agents.report.sample import ObservationSample
from safe_acrobot.agents.storage import PathLike, plain, write_text

HISTOGRAM_BINS = 24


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
    :param episodes_needed: About how many episodes in all would decide limits that are too close to tell, or None.
    :param deterministic: Whether the policy took its most likely actions.
    :param sample: Observations from the test, on which `export` and `copy_to` check their copies.
    :param identical: Whether all the episodes were the same, so that the test says nothing of any other.
    :param sequential: Whether the test had `max_steps`, and so can be extended.
    :param test_steps: The simulator's steps in the call that made this report, selection included. None in a
        report from before format 5.
    :param steps_needed: About how many steps `episodes_needed` would take: more steps of a sequential test, or those
        of a new test of a fixed size. None if more would not help.
    :param evidence: The episodes of a sequential test, for `extend`.
    :param env: The id and keywords of the env that was tested, or else its classes. None in a report from before
        format 5.
    :param seed: That of the test, if it had one.
    :param success_rate: The fraction of episodes that ended with `info["is_success"]`, if the env gives that.
    :param baselines: The report of each baseline, by name.
    :param return_difference: In a baseline's report: the policy's return minus this one's, and the ends of its 95%
        interval.
    :param scenarios: The report of each scenario, by name. The other fields then sum them up: the return is their
        mean, and each limit has its result in the scenario where it fared worst.
    :param histograms: For each cost, the edges and the counts of a histogram of the episodes' statistics.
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
    sample: ObservationSample | None = field(default=None, repr=False, compare=False)
    identical: bool = False
    sequential: bool = False
    test_steps: int | None = None
    steps_needed: int | None = None
    evidence: Evidence | None = field(default=None, repr=False, compare=False)
    env: str | None = None
    seed: int | None = None
    success_rate: float | None = None
    baselines: dict[str, "Report"] = field(default_factory=dict)
    return_difference: tuple[float, float, float] | None = None
    scenarios: dict[str, "Report"] = field(default_factory=dict)
    histograms: dict[str, tuple[np.ndarray, np.ndarray]] = field(
        default_factory=dict, repr=False, compare=False
    )

    @classmethod
    def of(
        cls,
        episodes: Episodes,
        names: tuple[str, ...],
        confidence_bounds: ConfidenceBounds,
        worst: np.ndarray | None = None,
        cut: int = 0,
    ) -> "Report":
        """Work out the verdict on some episodes.

        :param episodes: Those of the test, in the order in which they started.
        :param names: Of the costs.
        :param confidence_bounds: The limits, and the bound for each.
        :param worst: The largest constraint values on record.
        :param cut: How many more episodes were cut short.
        """
        limits = confidence_bounds.limits
        n = len(episodes)
        values = confidence_bounds.constraint_values(episodes.costs)
        worst_values = values.max(0)
        if worst is not None:
            on_record = np.maximum(worst_values, snapped(worst, limits.constraint_limits))
            worst_values = np.where(limits.is_chance, worst_values, on_record)
        means = snapped(np.clip(values.mean(0), values.min(0), values.max(0)), limits.constraint_limits)
        out_of_range = limits.violated(episodes.costs).mean(0)

        parts = {}
        needed = []
        for k, name in enumerate(names):
            sign = 1.0 if limits.is_chance[k] else float(limits.signs[k])
            sample = histogram(values[:, k])
            bound = confidence_bounds.bound(k, *sample, n, worst_values[k], cut)
            met = bound <= limits.constraint_limits[k] and passed_last_look(
                confidence_bounds, k, values[:, k], worst_values[k], cut
            )
            if not met:
                size = confidence_bounds.size_to_pass(k, *sample, worst_values[k], least=n + 1, spare=1.0)
                needed.append(size if means[k] <= limits.constraint_limits[k] else None)
            ceiling = confidence_bounds.ceiling(k, means[k], worst_values[k])
            proven = bool(confidence_bounds.proven[k])
            kind = (confidence_bounds.sources or ["given"] * len(names))[k] if proven else "seen"
            has_ceiling = not limits.is_chance[k] and np.isfinite(limits.constraint_limits[k])
            parts[name] = LimitReport(
                limit=limits.each[k],
                target=sign * float(limits.constraint_limits[k]) + 0.0,
                estimate=sign * float(means[k]) + 0.0,
                bound=sign * bound + 0.0,
                met=bool(met),
                share_out_of_range=float(out_of_range[k]),
                worst=sign * float(ceiling if has_ceiling and kind == "given" else worst_values[k]) + 0.0,
                proven=proven,
                assumed_worst=sign * ceiling if not proven and ceiling > worst_values[k] else None,
                ceiling=sign * ceiling + 0.0 if has_ceiling else None,
                ceiling_kind=kind if has_ceiling else None,
            )
        return cls(
            feasible=not needed,
            episodes=n,
            mean_return=float(episodes.returns.mean()),
            return_error=float(episodes.returns.std(ddof=1) / np.sqrt(n)) if n > 1 else np.inf,
            mean_length=float(episodes.lengths.mean()),
            **_by_limit(parts),
            histograms={name: _binned(episodes.costs[:, k]) for k, name in enumerate(names)},
            episodes_needed=max(filter(None, needed)) if needed and all(needed) else None,
            sequential=confidence_bounds.sequential,
        )

    @classmethod
    def of_scenarios(cls, scenarios: dict[str, "Report"]) -> "Report":
        """One verdict. A wrong one needs a wrong pass in a scenario, so each test keeps its whole confidence.

        :param scenarios: Each one's report.
        """
        each = list(scenarios.values())
        if len({frozenset(report.limits) for report in each}) > 1:
            names = {name: report.cost_names for name, report in scenarios.items()}
            raise ValueError(f"the scenarios must have the same costs, but they have {names}")
        worst = {
            name: max((report.limits[name] for report in each), key=lambda part: (not part.met, part.excess))
            for name in each[0].limits
        }
        return cls(
            feasible=all(report.feasible for report in each),
            episodes=sum(report.episodes for report in each),
            mean_return=float(np.mean([report.mean_return for report in each])),
            return_error=float(np.linalg.norm([report.return_error for report in each]) / len(each)),
            mean_length=float(np.mean([report.mean_length for report in each])),
            **_by_limit(worst),
            deterministic=each[0].deterministic,
            sample=each[0].sample,
            sequential=each[0].sequential,
            test_steps=sum(report.test_steps or 0 for report in each),
            env="; ".join(f"{name}: {report.env}" for name, report in scenarios.items()),
            seed=each[0].seed,
            scenarios={name: replace(report, sample=None) for name, report in scenarios.items()},
        )

    @property
    def verdict(self) -> str:
        """The finding in a sentence or two, which is the last line of the printed report."""
        if self.scenarios:
            return wording.of_scenarios(
                {name: report.verdict if report.feasible else None for name, report in self.scenarios.items()}
            )
        if self.feasible:
            return wording.met(self.limits, self.episodes, self.identical)
        advice = wording.advice(
            self.limits, self.episodes, self.episodes_needed, self.steps_needed, self.sequential
        )
        return f"{wording.not_met(self.limits)} {advice}"

    def to_html(self, path: PathLike, curve: Any = None, history: Mapping[str, Any] | None = None) -> None:
        """Write a page to hand over. It is one file, and needs no network.

        :param path: The file.
        :param curve: What `tradeoff` returned, to show it too.
        :param history: The training to show too: a list for "steps", and for "return" and each "cost/NAME".
        """
        from safe_acrobot.agents.report.page import page

        write_text(path, page(self, curve, history))

    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON: infinities become None."""
        values = {
            name: value
            for name, value in vars(self).items()
            if name not in ("sample", "evidence", "histograms")
        }
        for group in "baselines", "scenarios":
            values[group] = {name: report.to_dict() for name, report in values[group].items()}
        return dict(plain(values))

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
        evidence = state.get("evidence") and Evidence(**state["evidence"])
        groups: dict[str, Any] = {
            group: {name: cls.restored(each) for name, each in state.get(group, {}).items()}
            for group in ("baselines", "scenarios")
        }
        return replace(
            cls(**state | groups), members=members, limits=limits, sample=sample, evidence=evidence
        )

    def __str__(self) -> str:
        if self.scenarios:
            parts = [
                f"{name}:\n{textwrap.indent(str(report), '  ')}" for name, report in self.scenarios.items()
            ]
            return "\n".join([*parts, self.verdict])
        actions = ", with deterministic actions" if self.deterministic else ""
        lines = [
            f"Return {self.mean_return:.4g} ± {self.return_error:.2g} on {self.episodes:,} episodes{actions}."
        ]
        if self.success_rate is not None:
            lines.append(f"  {self.success_rate:.1%} of them ended in success")
        lines += wording.findings(self.limits, self.episodes)
        lines += [f"  {wording.comparison(name, report)}" for name, report in self.baselines.items()]
        if self.identical and not self.feasible:
            lines.append(f"All {self.episodes:,} episodes were identical.")
        return "\n".join([*lines, self.verdict])


def _by_limit(parts: dict[str, LimitReport]) -> dict[str, Any]:
    """The fields that have an entry for each limit."""
    arrays = {"cost_limits": "target", "mean_costs": "estimate", "cost_upper_bounds": "bound"}
    arrays["share_over_limit"] = "share_out_of_range"
    fields = {name: np.array([getattr(part, key) for part in parts.values()]) for name, key in arrays.items()}
    return {"cost_names": tuple(parts), "limits": parts, **fields}


def _binned(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = values.min(), values.max()
    spare = 0.0 if high - low > 1e-9 * max(abs(low), abs(high)) else 0.5 + 1e-3 * abs(low)
    counts, edges = np.histogram(values, HISTOGRAM_BINS, (low - spare, high + spare))
    return edges, counts


def histogram(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and the fraction of the sample that has each."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct, counts / len(values)


def is_within(bounds: ConfidenceBounds, k: int, values: np.ndarray, worst: float, cut: int) -> bool:
    """Whether the bound on these constraint values is within limit `k`."""
    return bool(
        bounds.bound(k, *histogram(values), len(values), worst, cut) <= bounds.limits.constraint_limits[k]
    )


def passed_last_look(bounds: ConfidenceBounds, k: int, values: np.ndarray, worst: float, cut: int) -> bool:
    """A seen ceiling is easy to fool with few episodes, or with many looks. Other limits need no such care."""
    if not bounds.is_seen[k]:
        return True
    if len(values) < SEEN_EPISODES or not bounds.sequential:
        return len(values) >= SEEN_EPISODES
    return is_within(bounds, k, values[: last_look(len(values))], worst, cut)
