"""What the learner is charged for at each step, so that a limit of any kind can be learnt from."""

from typing import Any

import numpy as np

from safe_acrobot.agents.episodes import MEAN, SUM, Tally
from safe_acrobot.agents.limits import Limits

HANDOVER = 10  # the dual, in its own unit, at which a risk's spike takes half of the penalty
LINGERING = 1.0  # of how far a step is past the limit on a peak, charged at each such step


class Charges:
    """A dense column for each limit, and after them a spike for each risk.

    Over an episode a dense column adds up to the episode's number, less a constant, so every step that moves
    the number is charged. A peak also pays for each step beyond its limit: to a policy that will get there
    anyway, no single step makes a difference. A spike is 1 at the step that takes the number out of range, and
    -1 on its return.
    """

    def __init__(self, limits: Limits, discount: float) -> None:
        self.limits, self.tally = limits, Tally(limits.kinds, discount)
        self.origins = np.zeros(0)  # where each number starts, which no policy is charged for

    def state_dict(self) -> dict[str, Any]:
        return {"running": self.tally.running, "origins": self.origins}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.tally.running, self.origins = state["running"], state["origins"]

    def of(self, signals: np.ndarray, ended: np.ndarray) -> np.ndarray:
        """The reward and costs (T, N, 1 + K) become the reward and charges (T, N, 1 + K + risks)."""
        if (limits := self.limits).plain:
            return signals
        costs, progress = signals[..., 1:], self.tally.add(signals, ended, traced=True)
        if not self.origins.size:
            self.origins = np.where(np.isin(limits.kinds, (SUM, MEAN)), 0, progress.after[0].mean(0))
        before = np.where(np.isnan(progress.before), self.origins, progress.before)
        # A mean is charged from its threshold, so that ending an episode early saves nothing.
        level = np.where((limits.kinds == MEAN) & np.isfinite(limits.thresholds), limits.thresholds, 0)
        summed = (limits.kinds == SUM) | (limits.kinds == MEAN)
        dense = limits.signs * np.where(summed, costs, progress.after - before) - level
        dense += LINGERING * limits.peaks * np.maximum(limits.signs * costs - limits.thresholds, 0)
        spikes = (1.0 * limits.broken(progress.after) - limits.broken(before))[..., limits.risky]
        return np.concatenate([signals[..., :1], dense, spikes], axis=2)

    def budgets(self, step_size: np.ndarray) -> np.ndarray:
        """How much each limit allows, wherever its scale has its zero. `step_size` is a dense charge's."""
        limits = self.limits
        moved = np.abs(limits.ceilings - (limits.signs * self.origins if self.origins.size else 0))
        sizes = np.where(limits.kinds == MEAN, np.minimum(moved, step_size), moved)
        return np.where(np.isfinite(limits.ceilings), np.where(limits.risky, limits.ceilings, sizes), 0)

    def prices(self, multipliers: np.ndarray, duals: np.ndarray, spikes: np.ndarray) -> np.ndarray:
        """One for each column. `spikes` say how much dense charge one episode out of range counts for.

        A dual that keeps growing shows that the dense charge does not lower the risk, so the spike takes over.
        """
        share = self.limits.risky * duals / (duals + HANDOVER)
        return np.append(multipliers * (1 - share), (multipliers * share * spikes)[self.limits.risky])
