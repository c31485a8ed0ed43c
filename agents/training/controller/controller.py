"""Steps 6 to 10 of Algorithm 2 for a neural policy: from episodes to multipliers and the output policy."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from safe_acrobot.agents.constraints.duals import AcceleratedDual, Parameters, PIDDual
from safe_acrobot.agents.constraints.episodes import Episodes, EpisodeTracker
from safe_acrobot.agents.constraints.limits import Limits, snapped
from safe_acrobot.agents.constraints.record import Record, WorstEpisodes, statistic_keys
from safe_acrobot.agents.constraints.training_setup import Lengths, widened
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.report.bounds import ConfidenceBounds
from safe_acrobot.agents.settings import DualSettings, OffPolicySettings
from safe_acrobot.agents.storage import migrations
from safe_acrobot.agents.training.controller import alerts, log, margin, stored
from safe_acrobot.agents.training.controller.cost_shaper import CostShaper
from safe_acrobot.agents.training.controller.members import Members
from safe_acrobot.agents.training.controller.off_policy_schedule import OffPolicySchedule
from safe_acrobot.agents.training.controller.round import Round
from safe_acrobot.agents.training.controller.scales import Scales
from safe_acrobot.agents.training.controller.schedule import (
    SMOOTHING_EPISODES,
    PaperSchedule,
    Schedule,
    forgetting,
)
from safe_acrobot.agents.training.controller.temperature import Temperature
from safe_acrobot.agents.training.controller.watch import Watch
from safe_acrobot.wrappers.description import EnvDescription
from safe_acrobot.wrappers.layout import CostError, CostLayout

STEPS_BEFORE_WARNING = 50_000  # with no episode's end


def schedule_for(settings: DualSettings, n_costs: int) -> Schedule:
    if settings.is_paper_schedule:
        return PaperSchedule(settings, n_costs)
    return (OffPolicySchedule if isinstance(settings, OffPolicySettings) else Schedule)(settings, n_costs)


class LagrangeController:
    """Measures the costs of training, updates the Lagrange multipliers and collects the output policy.

    Feed it steps with `observe`. Between policy updates, call `end_round` if `round_is_over`. The learner
    maximises the reward minus `penalty_weights` @ shaped costs. For limits on plain sums, those are simply the
    multipliers and the costs. `Limits` defines an episode's "statistic" and its "constraint value".

    :param settings: The keywords of the multipliers.
    :param layout: The costs' names.
    :param limits: In the order of those names.
    :param seed: Of the choice among members when there are too many to keep.
    """

    def __init__(self, settings: DualSettings, layout: CostLayout, limits: Limits, seed: int | None) -> None:
        n_costs = len(limits)
        self.settings = settings
        self.layout = layout
        self.tracker = EpisodeTracker(limits.kinds, settings.cost_discount)
        self.round = Round.empty(n_costs)
        self.cost_shaper = CostShaper(limits, settings.cost_discount)
        self.schedule = schedule_for(settings, n_costs)
        self.scales = Scales.unknown(n_costs)
        self.temperature = Temperature(settings)
        dual_class = PIDDual if settings.dual == "pid" else AcceleratedDual
        self.dual = dual_class(n_costs, self._parameters)
        self.members = Members(settings.max_members, np.random.default_rng(seed))

        self.multipliers = np.zeros(n_costs)  # in reward per unit of cost
        self.penalty_weights = np.zeros(limits.n_shaped_costs)
        self.targets = limits.constraint_limits.copy()  # the limits, tightened by the margin
        # The part of a constraint value that shaped costs do not explain.
        self.value_offset = np.zeros(n_costs)
        # The output policy's constraint values, going by training episodes.
        self.mean_costs = np.zeros(n_costs)
        self.worst_statistics = np.full(n_costs, -np.inf)  # so far, negated for a lower limit
        self.cumulative_costs = np.zeros(n_costs)
        self.fixed_length = 0.0  # the length of the first round's episodes, if all had the same
        self.lengths: Lengths | None = None
        self.record = Record()
        self.max_values = np.full(n_costs, np.inf)  # the ceilings that a test on this env would know
        self.watch = Watch(n_costs)
        # Across a range of limits, a falling return and a missed limit are no news.
        self.is_sweeping = False
        self.has_warned = False

    def _parameters(self, t: int) -> Parameters:
        return self.schedule.parameters(t, self.dual.dual)

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.names

    @property
    def limits(self) -> Limits:
        return self.cost_shaper.limits

    @property
    def rounds(self) -> int:
        """The number of rounds that have ended."""
        return self.dual.round - 1

    def set_limits(self, limits: Limits) -> None:
        if not limits.same_kinds(self.limits):
            raise CostError(
                f"the multipliers were trained under {list(self.limits.each)}. A limit's numbers can change, but not "
                "its kind: start a new run for that"
            )
        if limits.each != self.limits.each:
            self.cost_shaper.limits = limits
            self.targets = limits.constraint_limits.copy()
            self.members.forget_ratings()

    def state_dict(self, with_members: bool = True) -> dict[str, Any]:
        """All that training has changed. Without members it is small, and has only what the multipliers need."""
        return stored.state_of(self, with_members)

    @classmethod
    def restored(cls, settings: DualSettings, state: dict[str, Any]) -> "LagrangeController":
        """From a `state_dict` of any format."""
        state = migrations.controller_state(state)
        self = cls(settings, CostLayout(**state["layout"]), Limits(state["limits"]), seed=0)
        stored.load_into(self, state)
        return self

    def set_env(self, env: EnvDescription) -> None:
        """Name the env of training. If it is another than before, the episodes so far say nothing of it."""
        if env.differs_from(self.record.env):
            self.record = Record()
            self.lengths = None
            self.worst_statistics[:] = -np.inf
            self.scales.forget_worst()
            self.round.finished.clear()
            self.members.forget_episodes()
        self.record.env = env

    def restart_episodes(self, partial: np.ndarray | None = None) -> None:
        """Forget unfinished episodes. If the envs were not reset, `partial` says which are in mid-episode."""
        self.tracker.restart(partial)
        self.cost_shaper.tracker.restart()

    def drop_episodes(self, envs: np.ndarray) -> None:
        """The envs of this mask were reset in mid-episode."""
        for tracker in self.tracker, self.cost_shaper.tracker:
            if tracker.running.size:
                tracker.running[envs] = 0

    def observe(
        self,
        rewards_and_costs: np.ndarray,
        dones: np.ndarray,
        shaped: np.ndarray,
        stepped: np.ndarray | None = None,
        counted: np.ndarray | None = None,
    ) -> Episodes:
        """Take in steps, and return the episodes that they finished.

        :param rewards_and_costs: The reward and the costs, shape (n_steps, n_envs, 1 + n_costs).
        :param dones: Which steps ended an episode, shape (n_steps, n_envs).
        :param shaped: What `cost_shaper.shape` makes of those.
        :param stepped: Which steps were real, and not spent on a reset. By default, all.
        :param counted: Which steps the output policy played. Only its episodes move the multipliers. By default, all.
        """
        self.round.add_steps(shaped)
        self.record.steps += dones.size
        self.cumulative_costs += rewards_and_costs[..., 1:].sum((0, 1))
        episodes = self.tracker.add(rewards_and_costs, dones, stepped).finished
        if len(episodes):
            own = episodes if counted is None else episodes[counted[dones & stepped]]
            self.round.finished += [own] if len(own) else []
            self.watch.note_returns(episodes.returns)
            self.lengths = widened(self.lengths, episodes.lengths)
            worst = (self.limits.signs * episodes.costs).max(0)
            self.worst_statistics = np.maximum(self.worst_statistics, worst)
            self.record.add_training(self._as_record(worst))
        elif self.tracker.unfinished.lengths.min() > STEPS_BEFORE_WARNING:
            self._warn_of_no_episodes()
        return episodes

    def round_is_over(self, total_steps: int) -> bool:
        return self.schedule.round_is_over(self.round.steps, self.round.episodes, total_steps)

    def end_round(self, snapshot: Callable[[], Member], steps: int, total_steps: int) -> dict[str, float]:
        """Update the multipliers with the round's episodes, and add its policy to the output policy.

        :param snapshot: Returns a copy of the policy that played the round.
        :param steps: Of training so far.
        :param total_steps: Of the whole run.
        :return: The values to log.
        """
        limits = self.limits
        progress = steps / total_steps
        finished_round = self.round
        self.round = Round.empty(len(limits))
        episodes = Episodes.joined(finished_round.finished)
        values = limits.constraint_values(episodes.costs)
        mean = episodes.mean()._replace(costs=snapped(values.mean(0), limits.constraint_limits))
        if not self.is_sweeping:
            is_waiting = self.schedule.is_holding_back(self.dual.dual)
            table = np.column_stack([episodes.returns, values])
            self.watch.add_round(table, steps, total_steps, self.names, limits, is_waiting)
        unit = self._update_scales(finished_round, episodes, values, total_steps)
        self._update_targets(unit, progress)

        member = replace(
            snapshot(),
            round=self.dual.round,
            steps=self.record.steps,
            trained_return=mean.episode_return,
            trained_excess=float(np.max((mean.costs - limits.constraint_limits) / unit)),
            worst=self._as_record((limits.signs * episodes.costs).max(0)),
        )
        over_targets = np.where(np.isfinite(limits.constraint_limits), mean.costs - self.targets, 0.0)
        excess = self.schedule.excess(over_targets, unit, len(episodes))
        if self.schedule.takes_back_half and self.settings.dual == "arcpo":
            self.dual.take_back_half(excess)
        weight = self.dual.update(excess)  # steps 6 to 8
        self.members.add(member, weight)  # step 10
        self.members.update_archive(member)
        self.mean_costs += weight * (mean.costs - self.mean_costs)

        multiplier_unit = self.scales.multiplier if self.schedule.is_scale_free else 1.0
        self.multipliers = self.dual.multipliers * multiplier_unit  # step 4
        self.penalty_weights = self.multipliers @ self.cost_weights()
        reward_size = self.scales.shaped_reward(
            self.penalty_weights[: len(limits)], by_mean=self.settings.temperature == "auto"
        )
        self.temperature.anneal(progress, self.rounds, reward_size)
        return log.round_values(
            mean, self.names, limits, self.multipliers, self.targets, self.cumulative_costs, self.temperature
        )

    def _update_scales(
        self, finished_round: Round, episodes: Episodes, values: np.ndarray, total_steps: int
    ) -> np.ndarray:
        """Measure the problem's scales on a round. Returns the unit of each limit's violation."""
        statistics = self.limits.signs * episodes.costs
        earlier_cost_unit = self.scales.cost_unit.copy()
        self.scales.update(finished_round, values, statistics, float(episodes.lengths.mean()))
        if self.schedule.is_scale_free:
            # A multiplier's unit grows when its costs shrink. It would raise the penalty just as that starts to work.
            ratios = np.ones(len(self.limits))
            np.divide(self.scales.cost_unit, earlier_cost_unit, out=ratios, where=earlier_cost_unit > 0)
            self.dual.rescale(ratios)
        self.cost_shaper.set_widths(np.sqrt(self.scales.median.statistic_variance))
        self.schedule.note_round(self.dual.round, finished_round.steps / total_steps)
        if not self.rounds and np.ptp(episodes.lengths) == 0:
            self.fixed_length = float(episodes.lengths[0])

        explained = finished_round.sums[1:] / finished_round.steps * self.value_per_step_cost()
        unexplained = values.mean(0) - explained
        self.value_offset += forgetting(self.dual.round) * (unexplained - self.value_offset)
        limit_sizes = self.cost_shaper.limit_sizes(self.scales.first_step_size)
        return self.scales.violation_unit(limit_sizes, max(len(episodes), SMOOTHING_EPISODES))

    def _update_targets(self, unit: np.ndarray, progress: float) -> None:
        """Set the tightened limits and the multipliers' natural scale. Both depend on how low a cost can go."""
        limits = self.limits.constraint_limits
        lowest = snapped(self.scales.lowest_score, limits)
        known_slack = np.where(np.isfinite(limits), limits - lowest, 0)
        self.targets = limits - margin.margin(
            self.settings, known_slack, unit, progress, self._margin_for_test, self.limits.is_chance
        )

        # How far under its limit a policy can go is a guess, and no finer than the spread of episodes or the
        # present violation. One episode that happened to land on the limit would otherwise make it 0.
        guesses = [np.abs(known_slack), np.sqrt(self.scales.recent.variance), self.schedule.violation * unit]
        slack = np.minimum(np.max(guesses, axis=0), unit)
        slack = np.where(slack > 0, slack, unit)
        # A policy that is on a limit on a peak is still charged for coming near it.
        charged = np.where(self.limits.is_peak, self.scales.recent.step_size, 0)
        self.schedule.note_scales(self.scales, slack / self.value_per_step_cost() + charged, progress)

    def _margin_for_test(self) -> np.ndarray:
        late = self.record.worst()
        worst = np.array([late.get(key, -np.inf) for key in self._keys()])
        bounds = ConfidenceBounds(self.limits, self.max_values)
        return margin.margin_for_test(bounds, self.scales.recent.variance, worst)

    def cost_weights(self) -> np.ndarray:
        """The weight of each shaped cost in each limit's penalty, shape (n_limits, n_shaped_costs)."""
        indicator_sizes = self.scales.indicator_size if self.scales.rounds else np.zeros(len(self.limits))
        return self.cost_shaper.weights(self.dual.average, indicator_sizes)

    def value_per_step_cost(self) -> np.ndarray:
        """How much each constraint value rises if its step cost rises by 1 at every step."""
        return self.cost_shaper.value_per_step_cost(self.scales.length, self.scales.indicator_size)

    def present_values(self, shaped: np.ndarray | None) -> np.ndarray:
        """The freshest estimate of the constraint values.

        :param shaped: The latest steps, if they cover all parts of an episode. They measure the present policy,
            where finished episodes measure the policies of several updates ago.
        """
        if shaped is None:
            return self.scales.latest.mean
        rates = shaped[..., 1 : 1 + len(self.limits)].mean((0, 1))
        return self.value_offset + rates * self.value_per_step_cost()

    def binding_limits(self) -> dict[str, float]:
        """The limit of each constraint value whose multiplier is above 0, by the name of its cost."""
        return {
            self.names[k]: float(self.limits.constraint_limits[k])
            for k in np.flatnonzero(self.dual.dual).tolist()
        }

    def _keys(self) -> list[str]:
        sources = self.layout.sources or self.names
        return statistic_keys(sources, self.limits, self.settings.cost_discount, deterministic=False)

    def _as_record(self, worst: np.ndarray) -> WorstEpisodes:
        return {
            key: value for key, value in zip(self._keys(), worst.tolist(), strict=True) if np.isfinite(value)
        }

    def all_time_worst(self) -> WorstEpisodes:
        """The worst episodes of the whole of training."""
        return self._as_record(self.worst_statistics)

    def recent_worst(self) -> WorstEpisodes:
        """The worst episodes of the policy as it has lately been."""
        latest = [(self.limits.signs * part.costs).max(0) for part in self.round.finished]
        return self._as_record(np.max([self.scales.recent_worst, *latest], axis=0))

    def _warn_of_no_episodes(self) -> None:
        if not self.has_warned:
            self.has_warned = True
            alerts.warn_of_no_episodes(
                self.tracker.unfinished.lengths.sum() if self.tracker.running.size else 0
            )

    def warn_of_missed_limits(self) -> None:
        if self.rounds and not self.is_sweeping:
            alerts.warn_of_missed_limits(self.names, self.mean_costs, self.limits)
        elif not self.rounds and not self.round.finished and self.lengths is None:
            self._warn_of_no_episodes()
