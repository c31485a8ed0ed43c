"""What the learner is charged for at each step, so that a limit of any kind can be learnt from."""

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

    def of(self, signals: np.ndarray, ended: np.ndarray, stepped: np.ndarray | None = None) -> np.ndarray:
        """The reward and costs (T, N, 1 + K) become the reward and charges (T, N, 1 + K + risks)."""
        if (limits := self.limits).plain:
            return signals
        costs, progress = signals[..., 1:], self.tally.add(signals, ended, stepped, traced=True)
        if not self.origins.size:
            self.origins = np.where(np.isin(limits.kinds, (SUM, MEAN)), 0, progress.after[0].mean(0))
        before = np.where(np.isnan(progress.before), self.origins, progress.before)
        # A mean is charged from its threshold, so that ending an episode early saves nothing.
        level = np.where((limits.kinds == MEAN) & np.isfinite(limits.thresholds), limits.thresholds, 0)
        summed = (limits.kinds == SUM) | (limits.kinds == MEAN)
        dense = limits.signs * np.where(summed, costs, progress.after - before) - level
        dense += LINGERING * limits.peaks * np.maximum(limits.signs * costs - limits.thresholds, 0)
        spikes = (1.0 * limits.broken(progress.after) - limits.broken(before))[..., limits.risky]
        charged = np.concatenate([signals[..., :1], dense, spikes], axis=2)
        if stepped is not None:
            charged[~stepped] = 0
        return charged

    def budgets(self, step_size: np.ndarray) -> np.ndarray:
        """How much each limit allows, wherever its scale has its zero. `step_size` is a dense charge's."""
        limits = self.limits
        moved = np.abs(limits.ceilings - (limits.signs * self.origins if self.origins.size else 0))
        sizes = np.where(limits.kinds == MEAN, np.minimum(moved, step_size), moved)
        return np.where(np.isfinite(limits.ceilings), np.where(limits.risky, limits.ceilings, sizes), 0)

    def score_per_charge(self, length: float, spikes: np.ndarray) -> np.ndarray:
        """How much each limit's mean score rises if its charge rises by 1 at every step of episodes of this length."""
        limits = self.limits
        discount = self.tally.discount
        length = max(length, 1.0)
        discounted = length if discount == 1 else (1 - discount**length) / (1 - discount)
        steps = np.select([limits.kinds == SUM, limits.kinds == MEAN], [discounted, 1.0], length)
        return steps / np.where(limits.risky & (spikes > 0), spikes, 1)

    def weights(self, duals: np.ndarray, spikes: np.ndarray) -> np.ndarray:
        """The weight of each column in each limit's penalty, shape (n_limits, n_columns).

        A dual that keeps growing shows that the dense charge does not lower the risk, so the spike takes over.

        :param duals: The multipliers, in their own units.
        :param spikes: How much dense charge one episode out of range counts for.
        """
        risky = self.limits.risky
        share = np.where(risky, duals / (duals + HANDOVER), 0)
        return np.hstack([np.diag(1 - share), np.diag(share * spikes)[:, risky]])
