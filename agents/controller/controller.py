"""Steps 6 to 10 of Algorithm 2 for a neural policy: from episodes to multipliers and the output policy."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from safe_acrobot.agents.controller import alerts, log, margin
from safe_acrobot.agents.controller.charges import Charges
from safe_acrobot.agents.controller.members import Members
from safe_acrobot.agents.controller.migrations import migrated
from safe_acrobot.agents.controller.round import Round
from safe_acrobot.agents.controller.scales import Scales
from safe_acrobot.agents.controller.schedule import Schedule, forgetting
from safe_acrobot.agents.controller.temperature import Temperature
from safe_acrobot.agents.duals import AcceleratedDual, Parameters, PIDDual
from safe_acrobot.agents.episodes import Episodes, Tally
from safe_acrobot.agents.limits import Limits, snapped, stored_limits
from safe_acrobot.agents.output_policy.member import Member
from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.agents.training_setup import WorstEpisodes, statistic_keys
from safe_acrobot.wrappers.costs import CostError, CostLayout

LONG_EPISODE = 50_000  # steps with no end, after which the user is told
STEADY_EPISODES = 16  # the violation that the multipliers see is smoothed over about this many episodes,
STEADY_SHARE = 0.05  # or over this fraction of a run that has few
LARGEST_DEBT = 0.1  # of a limit: the most of the output policy's violation that `output_gain` answers to
ARRAYS = (
    *("multipliers", "prices", "targets", "multiplier_scale", "violation", "score_offset"),
    *("mean_costs", "worst_costs", "worst_scores", "cumulative_costs"),
)


class Controller:
    """Feed it steps with `observe`. Between policy updates, call `end_round` if `round_is_over`.

    The learner ascends the reward less `prices` @ charges. For plain limits those are the multipliers and the
    costs. A "score" is the number from an episode whose mean a limit is on, signed so that more is worse.

    :param settings: The keywords of the duals.
    :param layout: The costs' names.
    :param limits: In the order of those names.
    :param seed: Of the choice among members when there are too many to keep.
    """

    def __init__(self, settings: DualSettings, layout: CostLayout, limits: Limits, seed: int | None) -> None:
        size = len(limits)
        self.settings = settings
        self.layout = layout
        self.tally = Tally(limits.kinds, settings.cost_discount)
        self.round = Round.empty(size)
        self.charges = Charges(limits, settings.cost_discount)
        self.schedule = Schedule(settings)
        self.scales = Scales.unknown(size)
        self.temperature = Temperature(settings)
        self.dual = (PIDDual if settings.dual == "pid" else AcceleratedDual)(size, self._parameters)
        self.members = Members(settings.max_members, np.random.default_rng(seed))

        self.multipliers = np.zeros(size)  # in reward per unit of cost
        self.prices = np.zeros(limits.charges)
        self.targets = limits.ceilings.copy()
        self.multiplier_scale = np.ones(size)  # see `Scales.natural_multiplier`
        self.violation = np.zeros(size)  # of the targets: normalised, and smoothed over the latest episodes
        self.score_offset = np.zeros(size)  # the part of each mean score that the charges do not explain
        self.mean_costs = np.zeros(size)  # the output policy's scores, as far as training episodes tell
        self.worst_costs = np.full(size, -np.inf)
        self.worst_scores = np.full(
            size, -np.inf
        )  # for a risk, of the signed statistic and not of its indicator
        self.cumulative_costs = np.zeros(size)
        self.fixed_length = 0.0  # the length of the first round's episodes, if all had the same
        self._warned = False

    def _parameters(self, t: int) -> Parameters:
        return self.schedule.parameters(t, self.dual.dual, self.multiplier_scale)

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.names

    @property
    def limits(self) -> Limits:
        return self.charges.limits

    @property
    def rounds(self) -> int:
        """Those that have ended."""
        return self.dual.round - 1

    def set_limits(self, limits: Limits) -> None:
        if not limits.same_kinds(self.limits):
            raise CostError(
                f"the duals were trained under {list(self.limits.each)}. A limit's numbers can change, but not "
                "its kind: start a new run for that"
            )
        if limits.each != self.limits.each:
            self.charges.limits = limits
            self.targets = limits.ceilings.copy()
            self.members.reserves.clear()

    def state_dict(self, with_members: bool = True) -> dict[str, Any]:
        """All that training has changed. Without members it is small, and has only what the multipliers need."""
        state = {name: getattr(self, name) for name in (*ARRAYS, "fixed_length", "_warned")}
        state |= {
            "layout": self.layout._asdict(),
            "limits": stored_limits(self.limits.each),
            "dual": {name: value for name, value in vars(self.dual).items() if name != "schedule"},
            "pace": self.schedule.pace,
            "scales": vars(self.scales),
            "exploration": {
                name: value for name, value in vars(self.temperature).items() if name != "settings"
            },
            "origins": self.charges.origins,
        }
        if with_members:
            state["members"] = self.members.state_dict()
            state["round"] = {**vars(self.round), "finished": [part.table for part in self.round.finished]}
            state["episodes"] = self.tally.running, self.tally.partial, self.charges.tally.running
        return state

    @classmethod
    def restored(cls, settings: DualSettings, state: dict[str, Any]) -> "Controller":
        """From a `state_dict` of any format."""
        state = migrated(state)
        self = cls(settings, CostLayout(**state["layout"]), Limits(state["limits"]), seed=0)
        for name in ARRAYS:
            getattr(self, name)[:] = state[name]
        self.fixed_length = float(state["fixed_length"])
        self._warned = bool(state["_warned"])
        vars(self.dual).update(
            {name: value for name, value in state["dual"].items() if name in vars(self.dual)}
        )
        self.schedule.pace = float(state["pace"])
        self.scales = Scales(**state["scales"])
        self.temperature = Temperature(settings, **state["exploration"])
        self.charges.origins = state["origins"]
        if "members" in state:
            self.members.load_state_dict(state["members"])
            self.round = Round(
                **state["round"] | {"finished": list(map(Episodes, state["round"]["finished"]))}
            )
            self.tally.running, self.tally.partial, self.charges.tally.running = state["episodes"]
        return self

    def restart_episodes(self, partial: np.ndarray | None = None) -> None:
        """The envs were reset, or moved on unseen: then `partial` says which are in mid-episode."""
        self.tally.restart(partial)
        self.charges.tally.restart()

    def drop_episodes(self, envs: np.ndarray) -> None:
        """The envs of this mask were reset in mid-episode."""
        for tally in self.tally, self.charges.tally:
            if tally.running.size:
                tally.running[envs] = 0

    def observe(
        self, signals: np.ndarray, ended: np.ndarray, charged: np.ndarray, stepped: np.ndarray | None = None
    ) -> Episodes:
        """Take in steps, and return the episodes that they finished.

        :param signals: The reward and the costs, shape (n_steps, n_envs, 1 + n_costs).
        :param ended: Which steps ended an episode, shape (n_steps, n_envs).
        :param charged: `charges.of` the signals.
        :param stepped: Which steps were real, and not spent on a reset. By default, all.
        """
        self.round.add_steps(charged)
        self.cumulative_costs += signals[..., 1:].sum((0, 1))
        episodes = self.tally.add(signals, ended, stepped).finished
        if len(episodes):
            self.round.finished.append(episodes)
            self.worst_costs = np.maximum(self.worst_costs, episodes.costs.max(0))
            self.worst_scores = np.maximum(self.worst_scores, (self.limits.signs * episodes.costs).max(0))
        elif self.tally.unfinished.lengths.min() > LONG_EPISODE:
            self._warn_of_no_episodes()
        return episodes

    def round_is_over(self, total_steps: int) -> bool:
        return self.schedule.round_is_over(self.round.steps, self.round.episodes, total_steps)

    def end_round(self, snapshot: Callable[[], Member], steps: int, total_steps: int) -> dict[str, float]:
        """Move the multipliers against the policy that was just measured, and keep it. Returns what to log."""
        limits = self.limits
        measured = self.round
        self.round = Round.empty(len(limits))
        episodes = Episodes.joined(measured.finished)
        scores = limits.scores(episodes.costs)
        mean = episodes.mean()._replace(costs=snapped(scores.mean(0), limits.ceilings))
        unit = self._measure(measured, episodes, scores, total_steps)

        member = replace(
            snapshot(),
            round=self.dual.round,
            trained_return=mean.reward,
            trained_excess=float(np.max((mean.costs - limits.ceilings) / unit)),
            worst=self._as_record((limits.signs * episodes.costs).max(0)),
        )
        lowest = snapped(self.scales.lowest_score, limits.ceilings)
        room = np.where(np.isfinite(limits.ceilings), limits.ceilings - lowest, 0)
        self.targets = limits.ceilings - margin.margin(self.settings, room, unit, steps / total_steps)
        # How far under its limit a policy can go is a guess, and no finer than the spread of episodes.
        slack = np.minimum(np.maximum(np.abs(room), np.sqrt(self.scales.recent.variance)), unit)
        slack = np.where(slack > 0, slack, unit)
        slack += np.maximum(self.scales.recent.score - limits.ceilings, 0)
        self.multiplier_scale = self.scales.natural_multiplier(slack / self._score_per_charge())
        share = self.dual.update(self._violation(mean.costs, unit, len(episodes)))  # steps 6 to 8
        self.members.add(member, share)  # step 10
        self.members.offer(member, float(np.max(np.sqrt(self.scales.recent.variance / len(episodes)) / unit)))
        self.mean_costs += share * (mean.costs - self.mean_costs)

        raw = self.settings.schedule == "paper"
        self.multipliers = self.dual.multipliers * (1.0 if raw else self.scales.multiplier)  # step 4
        self.prices = self.multipliers @ self.cost_weights()
        reward_size = self.scales.shaped_reward(
            self.prices[: len(limits)], by_mean=self.settings.temperature == "auto"
        )
        self.temperature.anneal(steps / total_steps, self.rounds, reward_size)
        return log.round_values(
            mean, self.names, limits, self.multipliers, self.targets, self.cumulative_costs, self.temperature
        )

    def _measure(
        self, measured: Round, episodes: Episodes, scores: np.ndarray, total_steps: int
    ) -> np.ndarray:
        """Update the problem's scales with a round. Returns the unit of each limit's violation."""
        limits = self.limits
        self.scales.update(measured, scores, limits.signs * episodes.costs, float(episodes.lengths.mean()))
        self.schedule.note_round(self.dual.round, measured.steps / total_steps)
        if not self.rounds and np.ptp(episodes.lengths) == 0:
            self.fixed_length = float(episodes.lengths[0])
        explained = measured.sums[1:] / measured.steps * self._score_per_charge()
        self.score_offset += forgetting(self.dual.round) * (scores.mean(0) - explained - self.score_offset)
        budgets = self.charges.budgets(self.scales.first_step_size)
        return self.scales.episode_cost(budgets, max(len(episodes), STEADY_EPISODES))

    def _violation(self, scores: np.ndarray, unit: np.ndarray, episodes: int) -> np.ndarray:
        """What the multipliers are shown: raw under the paper's schedule, and otherwise from -1 to 1."""
        limited = np.isfinite(self.limits.ceilings)
        violation = np.where(limited, scores - self.targets, 0.0)
        if self.settings.schedule == "paper":
            return violation
        if self.rounds:
            violation += self.settings.output_gain * np.clip(
                self.mean_costs - self.targets, 0, LARGEST_DEBT * unit
            )
        rate = min(1.0, max(episodes / STEADY_EPISODES, self.schedule.pace / STEADY_SHARE))
        self.violation += rate * (violation / unit - self.violation)
        return np.clip(self.violation, -1, 1)

    def cost_weights(self) -> np.ndarray:
        """The weight of each charge in each limit's penalty, shape (n_limits, n_charges)."""
        spikes = self.scales.spike if self.scales.rounds else np.zeros(len(self.limits))
        return self.charges.weights(self.dual.average, spikes)

    def _score_per_charge(self) -> np.ndarray:
        return self.charges.score_per_charge(self.scales.length, self.scales.spike)

    def room_per_step(self, charged: np.ndarray | None) -> np.ndarray:
        """By how much each limit's mean charge per step may rise before its score reaches the target.

        :param charged: The latest steps, if they have all parts of an episode. They tell of the present policy,
            where finished episodes tell of the policies of several updates ago.
        """
        if charged is None:
            return (self.targets - self.scales.latest.score) / self._score_per_charge()
        rates = charged[..., 1 : 1 + len(self.limits)].mean((0, 1))
        return (self.targets - self.score_offset) / self._score_per_charge() - rates

    def _as_record(self, worst: np.ndarray) -> WorstEpisodes:
        keys = statistic_keys(
            self.layout.sources or self.names, self.limits, self.settings.cost_discount, deterministic=False
        )
        return {key: value for key, value in zip(keys, worst.tolist(), strict=True) if np.isfinite(value)}

    def all_time_worst(self) -> WorstEpisodes:
        """The worst episodes of the whole of training."""
        return self._as_record(self.worst_scores)

    def recent_worst(self) -> WorstEpisodes:
        """The worst episodes of the policy as it has lately been."""
        unused = [(self.limits.signs * part.costs).max(0) for part in self.round.finished]
        return self._as_record(np.max([self.scales.recent_worst, *unused], axis=0))

    def _warn_of_no_episodes(self) -> None:
        if not self._warned:
            self._warned = True
            alerts.warn_of_no_episodes(self.tally.running.size and self.tally.unfinished.lengths.sum())

    def warn_of_missed_limits(self) -> None:
        if self.rounds:
            alerts.warn_of_missed_limits(self.names, self.mean_costs, self.limits)
        elif not self.round.finished:
            self._warn_of_no_episodes()
