"""Turning a limit of any kind into a cost at each step, which a learner can be penalised for."""

from typing import Any

import numpy as np

from safe_acrobot.agents.constraints.episodes import MEAN, SUM, EpisodeTracker
from safe_acrobot.agents.constraints.limits import Limits

INDICATOR_MULTIPLIER = 10  # the multiplier, in its own unit, at which an indicator takes half of the penalty
# Under a limit on a peak, steps are charged from this many standard deviations of the peaks below the threshold,
HINGE_STDS = 5.0
WIDEST_HINGE = 0.25  # but from no further than this fraction of the way to the lowest cost so far


class CostShaper:
    """Gives a step cost for each limit, and after those an indicator for each chance constraint.

    Over an episode a step cost adds up to the episode's statistic, up to a constant, so every step that moves the
    statistic is penalised. A peak is the exception, since most of its rises are harmless: a step is charged only for
    being near or past the threshold. An indicator is 1 at the step that takes the statistic out of range, and -1 on
    its return. The step costs and the indicators together are the shaped costs.

    :param limits: They say which statistic of each cost is limited.
    :param discount: Of sums.
    """

    def __init__(self, limits: Limits, discount: float) -> None:
        self.limits = limits
        self.tracker = EpisodeTracker(limits.kinds, discount)
        self.origins = np.zeros(0)  # the usual first value of each statistic, which no policy can change
        self._lowest = np.full(len(limits), np.inf)  # of the signed costs so far
        self._widths = np.zeros(len(limits))  # of the hinges

    def state_dict(self) -> dict[str, np.ndarray]:
        return {"origins": self.origins, "hinges": np.array([self._lowest, self._widths])}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.origins = state["origins"]
        self._lowest, self._widths = state["hinges"]

    def set_widths(self, stds: np.ndarray) -> None:
        """From the standard deviations of the episodes' statistics."""
        room = np.maximum(self.limits.thresholds - np.where(np.isfinite(self._lowest), self._lowest, 0), 0)
        self._widths = np.minimum(HINGE_STDS * stds, WIDEST_HINGE * room)

    def charge_peaks(self, step_costs: np.ndarray, costs: np.ndarray) -> None:
        """Write the step costs of the limits on a peak. A replay buffer's are written again when the widths change.

        The charge rises as a parabola up to the threshold, so that a multiplier can place the policy anywhere in that
        width, and from there as a line.

        :param step_costs: Shape (..., n_costs) or wider.
        :param costs: The env's own, shape (..., n_costs). A step whose cost is NaN is left as it is.
        """
        for k in np.flatnonzero(self.limits.is_peak).tolist():
            past = self.limits.signs[k] * costs[..., k] - self.limits.thresholds[k]
            width = self._widths[k]
            near = np.clip(past + width, 0, width) ** 2 / (2 * width) if width else 0
            np.copyto(step_costs[..., k], near + np.maximum(past, 0), where=~np.isnan(past))

    def shape(
        self, rewards_and_costs: np.ndarray, dones: np.ndarray, stepped: np.ndarray | None = None
    ) -> np.ndarray:
        """Replace the costs of some steps with the shaped costs.

        :param rewards_and_costs: Shape (n_steps, n_envs, 1 + n_costs).
        :param dones: Which steps ended an episode, shape (n_steps, n_envs).
        :param stepped: Which steps were real, and not spent on a reset. By default, all.
        :return: Shape (n_steps, n_envs, 1 + n_shaped_costs).
        """
        limits = self.limits
        if limits.plain:
            return rewards_and_costs
        costs = rewards_and_costs[..., 1:]
        tracked = self.tracker.add(rewards_and_costs, dones, stepped, with_history=True)
        is_summed = np.isin(limits.kinds, (SUM, MEAN))
        if not self.origins.size:
            self.origins = np.where(is_summed, 0, tracked.after[0].mean(0))
        before = np.where(np.isnan(tracked.before), self.origins, tracked.before)

        # A mean is measured from its threshold, so that ending an episode early saves nothing.
        baseline = np.where((limits.kinds == MEAN) & np.isfinite(limits.thresholds), limits.thresholds, 0)
        step_costs = limits.signs * np.where(is_summed, costs, tracked.after - before) - baseline
        real_costs = costs.reshape(-1, len(limits)) if stepped is None else costs[stepped]
        self._lowest = np.minimum(self._lowest, (limits.signs * real_costs).min(0, initial=np.inf))
        self.charge_peaks(step_costs, costs)
        indicators = limits.violated(tracked.after).astype(float) - limits.violated(before)

        shaped = np.concatenate(
            [rewards_and_costs[..., :1], step_costs, indicators[..., limits.is_chance]], axis=2
        )
        if stepped is not None:
            shaped[~stepped] = 0
        return shaped

    def limit_sizes(self, step_cost_sizes: np.ndarray) -> np.ndarray:
        """How much each limit allows, measured from where its statistic starts. It is 0 where there is no limit."""
        limits = self.limits
        origins = limits.signs * self.origins if self.origins.size else 0
        distances = np.abs(limits.constraint_limits - origins)
        sizes = np.where(limits.kinds == MEAN, np.minimum(distances, step_cost_sizes), distances)
        sizes = np.where(limits.is_chance, limits.constraint_limits, sizes)
        return np.where(np.isfinite(limits.constraint_limits), sizes, 0)

    def value_per_step_cost(self, episode_length: float, indicator_sizes: np.ndarray) -> np.ndarray:
        """How much each constraint value rises if its step cost rises by 1 at every step of an episode."""
        limits = self.limits
        discount = self.tracker.discount
        length = max(episode_length, 1.0)
        discounted_length = length if discount == 1 else (1 - discount**length) / (1 - discount)
        steps = np.select([limits.kinds == SUM, limits.kinds == MEAN], [discounted_length, 1.0], length)
        return steps / np.where(limits.is_chance & (indicator_sizes > 0), indicator_sizes, 1)

    def weights(self, multipliers: np.ndarray, indicator_sizes: np.ndarray) -> np.ndarray:
        """The weight of each shaped cost in each limit's penalty, shape (n_limits, n_shaped_costs).

        A chance constraint first penalises its step cost. A multiplier that keeps growing shows that this does not
        lower the probability, so the penalty shifts to the indicator.

        :param multipliers: In their own units.
        :param indicator_sizes: How much step cost one episode out of range counts for.
        """
        is_chance = self.limits.is_chance
        shifted = np.where(is_chance, multipliers / (multipliers + INDICATOR_MULTIPLIER), 0)
        return np.hstack([np.diag(1 - shifted), np.diag(shifted * indicator_sizes)[:, is_chance]])
