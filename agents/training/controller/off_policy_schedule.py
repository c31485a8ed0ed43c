"""The multipliers' schedule for a learner that has a critic for each cost."""

from typing import Any

import numpy as np

from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.agents.training.controller.scales import Scales
from safe_acrobot.agents.training.controller.schedule import ROUNDS, Schedule, clip_violation

LEAST_SEARCH_WEIGHT = 0.5  # q
# The penalty past which a multiplier cannot rise, in units of the return, is 1 at first. It is this for a sparse cost,
SPARSE_PENALTY = 0.15
LAST_PENALTY = 10.0  # and this for any at the end
# Of the smoothed violation. A larger one would go on raising a multiplier long after it had ended.
LARGEST_REMEMBERED = 3.0
LATEST_ROUNDS = 3  # show whether a cost has fallen
SPARSE = 0.05  # a cost that more of the steps have is learnt sooner, and its cap is higher in proportion


class OffPolicySchedule(Schedule):
    """The actor follows a multiplier at once, so it needs gentler steps than an on-policy learner.

    But it follows the critics, and that of a sparse cost is mostly noise for a long time. A multiplier that went on
    rising meanwhile would make the actor follow the noise, and lose the task. So the penalty has a cap, in terms of
    the return, that lifts as the run goes on.
    """

    takes_back_half = False
    step_gain = 2.0
    least_scale = 0.0  # where rewards come in spikes, a penalty of their RMS drowns the rest of them

    def __init__(self, settings: DualSettings, n_costs: int) -> None:
        super().__init__(settings, n_costs)
        self.has_replay_buffer = True
        self._cap = np.full(n_costs, np.inf)
        self._cancelling = np.ones(n_costs)  # the multiplier at which the penalty is as large as the return

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"restraint": np.array([self._cap, self._cancelling])}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if "restraint" in state:  # a run may have begun under the paper's schedule
            self._cap, self._cancelling = state["restraint"]

    def note_scales(self, scales: Scales, slack_per_step: np.ndarray, progress: float) -> None:
        super().note_scales(scales, slack_per_step, progress)
        # The latest rounds count if the costs have fallen since, but one without a rare cost says nothing.
        recent, latest = scales.recent.step_size, scales.step_sizes[-LATEST_ROUNDS:].max(0)
        sizes = np.where(latest > 0, np.minimum(recent, latest), recent)
        self._cancelling = np.where(sizes > 0, scales.natural_multiplier(sizes, self.least_scale), self.scale)
        progress = max(progress, scales.rounds / ROUNDS)  # a long or open-ended run need not wait for its end
        first = np.clip(SPARSE_PENALTY * scales.recent.nonzero_fraction / SPARSE, SPARSE_PENALTY, 1)
        self._cap = first * (LAST_PENALTY / first) ** min(progress, 1) ** 4 * self._cancelling

    def _break_even(self) -> np.ndarray:
        return self._cancelling

    def _clipped(self) -> np.ndarray:
        self.violation[:] = np.minimum(self.violation, LARGEST_REMEMBERED)
        return clip_violation(self.violation)

    def is_holding_back(self, dual: np.ndarray) -> np.ndarray:
        return dual >= 0.9 * self._cap

    def _search_weight(self, average_weight: float) -> float:
        return max(average_weight, LEAST_SEARCH_WEIGHT)

    def _gain_and_bound(self, dual: np.ndarray, step_size: Any) -> tuple[Any, Any]:
        gain, bound = super()._gain_and_bound(dual, step_size)
        return gain, np.minimum(bound, np.maximum(self._cap, dual))
