"""The one record of how a policy was trained, which every later test of it starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_acrobot.agents.limits import Checked, Limits, checked_limits, stored_limits
from safe_acrobot.wrappers.costs import CostKey, CostLayout

WorstEpisodes = dict[str, float]
"""The worst value that any episode had, under a key from `statistic_keys`. For a lower limit it is negated."""


Lengths = tuple[int, int]


def widened(lengths: Lengths | None, more: np.ndarray) -> Lengths:
    """The shortest and the longest episode, with `more` lengths."""
    known = [*(lengths or ()), int(more.min()), int(more.max())]
    return min(known), max(known)


def statistic_keys(sources: Sequence[str], limits: Limits, discount: float, deterministic: bool) -> list[str]:
    """For each limit, a key that says what was measured and how the policy acted. Stored files hold these."""
    action_mode = "greedy" if deterministic else "sampling"
    return [
        f"{limit.sign:+.0f} {limit.of} of {source}, discount {float(discount)}, {action_mode}"
        for source, limit in zip(sources, limits.each, strict=True)
    ]


def worst_of_all(*records: WorstEpisodes) -> WorstEpisodes:
    """Merge records, keeping the worst value under each key."""
    merged: WorstEpisodes = {}
    for record in records:
        for key, value in record.items():
            merged[key] = max(float(value), merged.get(key, float("-inf")))
    return merged


@dataclass(frozen=True)
class TrainingSetup:
    """It is saved with the policy, and every policy that is derived from that one inherits it.

    The preprocessing of observations is beside it, in the policy's `PolicySpec`. A field that is None is
    unknown, as it is in a file of format 1 or 2.

    :param cost_limits: Those of training, or of the latest `certify`.
    :param cost_key: Where in `info` the costs are.
    :param cost_discount: The discount of the sums that the limits are on.
    :param cost_layout: The names of the costs, by which they are matched from then on.
    :param masked: Whether actions were masked.
    :param worst: The worst episodes that any member has had.
    :param lengths: The steps of the shortest and the longest episode, in training and in tests.
    """

    cost_limits: Checked | None = None
    cost_key: CostKey | None = None
    cost_discount: float = 1.0
    cost_layout: CostLayout | None = None
    masked: bool | None = None
    worst: WorstEpisodes = field(default_factory=dict)
    lengths: Lengths | None = None

    def limits_by_name(self) -> Checked | None:
        """The limits, as a dict wherever the costs have names."""
        layout = self.cost_layout
        limits = self.cost_limits
        if isinstance(limits, list) and layout and layout.named and len(limits) == len(layout.env_order):
            return dict(zip(layout.env_order, limits, strict=True))
        return limits

    def state_dict(self) -> dict[str, Any]:
        layout = self.cost_layout and self.cost_layout._asdict()
        return {**vars(self), "cost_limits": stored_limits(self.cost_limits), "cost_layout": layout}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "TrainingSetup":
        limits = state["cost_limits"] and checked_limits(state["cost_limits"])
        layout = state["cost_layout"] and CostLayout(**state["cost_layout"])
        return cls(
            limits,
            state["cost_key"],
            state["cost_discount"],
            layout,
            state["masked"],
            state["worst"],
            state.get("lengths"),
        )
