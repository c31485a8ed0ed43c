"""Steps 6 to 10 of Algorithm 2 for a neural policy. Each heuristic is a piece beside this file."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from safe_acrobot.agents.controller import alerts, log, margin
from safe_acrobot.agents.controller.charges import Charges
from safe_acrobot.agents.controller.members import Members
from safe_acrobot.agents.controller.round import Round
from safe_acrobot.agents.controller.scales import Scales
from safe_acrobot.agents.controller.schedule import Schedule
from safe_acrobot.agents.controller.temperature import Temperature
from safe_acrobot.agents.duals import AcceleratedDual, Parameters, PIDDual
from safe_acrobot.agents.episodes import Episodes, Tally
from safe_acrobot.agents.limits import Limits, snapped, stored_limits
from safe_acrobot.agents.output_policy.member import Member, measures
from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.wrappers.costs import CostError

LONG_EPISODE = 50_000  # steps with no end, after which the user is told
STORED = {  # the key in a stored file, and where that value lives
    **{name: name for name in ("multipliers", "prices", "mean_costs", "worst_costs", "episodes_seen")},
    "temperature": "temperature.value",
    "entropy": "temperature.entropy",
    "_strain": "temperature.strain",
    "_pace": "schedule.pace",
    "_per_round": "schedule.episodes",
    "_running": "tally.running",
    "_partial": "tally.partial",
    "_steps": "round.steps",
    "_excess": "_excess",
    "_warned": "_warned",
}


class Controller:
    """Feed it steps with `observe`; between policy updates call `end_round` if `round_is_over`.

    The learner ascends the reward less `prices` @ charges. For plain limits those are the multipliers and costs.
    """

    def __init__(
        self, settings: DualSettings, names: Sequence[str], limits: Limits, seed: int | None
    ) -> None:
        self.settings, self.names, size = settings, tuple(names), len(limits)
        self.sources = self.names  # where in `info` the costs are
        self.tally, self.round = Tally(limits.kinds, settings.cost_discount), Round.empty(size)
        self.charges = Charges(limits, settings.cost_discount)
        self.schedule, self.scales = Schedule(settings), Scales.unknown(size)
        self.temperature = Temperature(settings, np.zeros(size))
        self.dual = (PIDDual if settings.dual == "pid" else AcceleratedDual)(size, self._parameters)
        self.members = Members(settings.max_members, np.random.default_rng(seed))
        self.multipliers, self.prices = np.zeros(size), np.zeros(limits.charges)  # reward per unit of cost
        self.mean_costs = np.zeros(size)  # the output policy's scores, as far as training episodes tell
        self.worst_costs = np.full(size, -np.inf)
        self.episodes_seen = 0
        self._excess, self._warned = np.zeros(size), False

    def _parameters(self, t: int) -> Parameters:
        return self.schedule.parameters(t, self.dual.dual)

    @property
    def limits(self) -> Limits:
        return self.charges.limits

    def set_limits(self, limits: Limits) -> None:
        if not limits.same_kinds(self.limits):
            raise CostError(
                f"the duals were trained under {list(self.limits.each)}. A limit's numbers can change, but not "
                "its kind: start a new run for that"
            )
        if limits.each != self.limits.each:
            self.charges.limits = limits
            self.members.reserves.clear()

    def state_dict(self) -> dict[str, Any]:
        return {
            **{key: attrgetter(path)(self) for key, path in STORED.items()},
            "names": self.names,
            "limits": stored_limits(self.limits.each),
            "_episodes": [part.table for part in self.round.finished],
            "_sums": np.array([self.round.sizes, self.round.squares]),
            "_counts": self.round.counts,
            "dual": {name: value for name, value in vars(self.dual).items() if name != "schedule"},
            "charges": self.charges.state_dict(),
            "scales": vars(self.scales),
            "members": self.members.state_dict(),
        }

    @classmethod
    def restored(cls, settings: DualSettings, state: dict[str, Any]) -> "Controller":
        self = cls(settings, state["names"], Limits(state["limits"]), seed=0)
        self.round.sizes, self.round.squares = sizes, squares = np.array(state["_sums"])
        format_1 = {"prices": state["multipliers"], "_partial": self.tally.partial}
        format_1 |= {
            "charges": self.charges.state_dict(),
            "_counts": sizes**2 / np.where(squares, squares, 1),
        }
        state = format_1 | state
        for key, path in STORED.items():
            owner, _, name = path.rpartition(".")
            setattr(getattr(self, owner) if owner else self, name, state[key])
        self.round.counts, self.round.finished = state["_counts"], list(map(Episodes, state["_episodes"]))
        vars(self.dual).update({name: state["dual"][name] for name in vars(self.dual) if name != "schedule"})
        self.charges.load_state_dict(state["charges"])
        self.scales = Scales.restored(state["scales"])
        self.members.load_state_dict(state["members"])
        return self

    def restart_episodes(self, partial: np.ndarray | None = None) -> None:
        """The envs were reset, or moved on unseen: then `partial` says which are in mid-episode."""
        self.tally.restart(partial)
        self.charges.tally.restart()

    def observe(self, signals: np.ndarray, ended: np.ndarray, charged: np.ndarray) -> Episodes:
        """Take in steps: the reward and costs (T, N, 1 + K), which ended an episode, and `charges.of` them."""
        self.round.add_steps(charged)
        episodes = self.tally.add(signals, ended).finished
        if len(episodes):
            self.round.finished.append(episodes)
        elif self.tally.unfinished.lengths.min() > LONG_EPISODE:
            self._warn_of_no_episodes()
        return episodes

    def round_is_over(self, total_steps: int) -> bool:
        return self.schedule.round_is_over(self.round.steps, self.round.episodes, total_steps)

    def end_round(self, snapshot: Callable[[], Member], steps: int, total_steps: int) -> dict[str, float]:
        """Move the duals against the policy that was just measured, and keep it. Returns what to log."""
        measured, self.round, limits = self.round, Round.empty(len(self.limits)), self.limits
        episodes = Episodes.joined(measured.finished)
        scores, numbers = limits.scores(episodes.costs), limits.signs * episodes.costs
        mean = episodes.mean()._replace(costs=snapped(scores.mean(0), limits.ceilings))
        self.scales.update(measured, scores, numbers, mean.length)
        self.schedule.note_round(self.dual.round, measured.steps / total_steps, len(episodes))
        unit = self.scales.episode_cost(self.charges.budgets(self.scales.first_step_size))

        excess = float(np.max((mean.costs - limits.ceilings) / unit))
        member = replace(snapshot(), round=self.dual.round, trained_return=mean.reward, trained_excess=excess)
        member = member.having_seen(self._named(numbers.max(0)))
        shown = self._excess_over_aim(mean.costs, unit, len(episodes), steps / total_steps)
        share = self.dual.update(shown)  # steps 6 to 8
        self.members.add(member, share)  # step 10
        self.members.offer(member, float(np.max(np.sqrt(self.scales.recent.variance / len(episodes)) / unit)))
        self.mean_costs += share * (mean.costs - self.mean_costs)
        self.worst_costs = np.maximum(self.worst_costs, episodes.costs.max(0))
        self.episodes_seen += len(episodes)

        raw = self.settings.schedule == "paper"
        self.multipliers = self.dual.multipliers * (1.0 if raw else self.scales.multiplier)  # step 4
        self.prices = self.charges.prices(self.multipliers, self.dual.average, self.scales.spike)
        self.temperature.anneal(steps / total_steps, self.scales.shaped_reward(self.prices[: len(limits)]))
        return log.round_values(mean, self.names, limits, self.multipliers, self.temperature)

    def _excess_over_aim(
        self, scores: np.ndarray, unit: np.ndarray, episodes: int, progress: float
    ) -> np.ndarray:
        """What the duals are shown: raw under the paper's schedule, and otherwise from -1 to 1."""
        behind = self.schedule.episodes_behind_output(self.dual.round)
        variance, pace = self.scales.recent.variance, self.schedule.pace
        room = margin.margin(self.settings, self.limits, unit, variance, behind)
        limited = np.isfinite(self.limits.ceilings)
        excess = np.where(limited, scores - self.limits.ceilings + room, 0.0)
        if self.settings.schedule == "paper":
            return excess
        debt = margin.debt(self.mean_costs - scores + excess, unit) * limited * (self.dual.round > 1)
        excess += limited * margin.retreat(self.settings, self.limits, unit, variance, progress, pace)
        felt = (excess + self.settings.output_gain * debt) / unit
        self._excess = margin.smoothed(self._excess, felt, episodes, pace)
        self.temperature.note_excess(shown := np.clip(self._excess, -1, 1))
        return shown

    def _named(self, worst: np.ndarray) -> dict[str, float]:
        names = measures(self.sources, self.limits, self.settings.cost_discount, greedy=False)
        return dict(zip(names, worst.tolist(), strict=True))

    def recent_worst(self) -> dict[str, float]:
        """The worst episodes of the policy as it has lately been, as a member keeps them."""
        unused = [(self.limits.signs * part.costs).max(0) for part in self.round.finished]
        return self._named(np.max([self.scales.recent_worst, *unused], axis=0))

    def _warn_of_no_episodes(self) -> None:
        if not self._warned:
            self._warned = True
            alerts.warn_of_no_episodes(self.tally.running.size and self.tally.unfinished.lengths.sum())

    def warn_of_missed_limits(self) -> None:
        if self.dual.round > 1:
            alerts.warn_of_missed_limits(self.names, self.mean_costs, self.limits)
        elif not self.round.finished:
            self._warn_of_no_episodes()
