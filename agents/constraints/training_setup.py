"""The one account of how a policy was trained, which every later test of it starts from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_acrobot.agents.constraints.limits import Checked, checked_limits, stored_limits
from safe_acrobot.agents.constraints.record import Record, WorstEpisodes
from safe_acrobot.wrappers.costs import CostKey
from safe_acrobot.wrappers.layout import CostLayout

Lengths = tuple[int, int]


def widened(lengths: Lengths | None, more: np.ndarray) -> Lengths:
    """The shortest and the longest episode, with `more` lengths."""
    known = [*(lengths or ()), int(more.min()), int(more.max())]
    return min(known), max(known)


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
    :param worst: The worst episodes of all training and of every member, which `max_cost` must allow for.
    :param lengths: The steps of the shortest and the longest episode, in training and in tests.
    :param record: The episodes that count in a test.
    :param binding: For each cost whose multiplier was above 0 when training ended, the limit of its constraint value.
    """

    cost_limits: Checked | None = None
    cost_key: CostKey | None = None
    cost_discount: float = 1.0
    cost_layout: CostLayout | None = None
    masked: bool | None = None
    worst: WorstEpisodes = field(default_factory=dict)
    lengths: Lengths | None = None
    record: Record = field(default_factory=Record)
    binding: dict[str, float] = field(default_factory=dict)

    def limits_by_name(self) -> Checked | None:
        """The limits, as a dict wherever the costs have names."""
        layout = self.cost_layout
        limits = self.cost_limits
        if isinstance(limits, list) and layout and layout.named and len(limits) == len(layout.env_order):
            return dict(zip(layout.env_order, limits, strict=True))
        return limits

    def state_dict(self) -> dict[str, Any]:
        layout = self.cost_layout and self.cost_layout._asdict()
        return {
            **vars(self),
            "cost_limits": stored_limits(self.cost_limits),
            "cost_layout": layout,
            "record": self.record.state_dict(),
        }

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
            Record.restored(state.get("record", {})),
            state.get("binding", {}),
        )
