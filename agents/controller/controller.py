"""Steps 6 to 10 of Algorithm 2 for a neural policy. Each heuristic is a piece beside this file."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from safe_acrobot.agents.controller import alerts, log, margin
from safe_acrobot.agents.controller.members import Members
from safe_acrobot.agents.controller.round import Round
from safe_acrobot.agents.controller.scales import Scales
from safe_acrobot.agents.controller.schedule import Schedule
from safe_acrobot.agents.controller.temperature import Temperature
from safe_acrobot.agents.duals import AcceleratedDual, Parameters, PIDDual
from safe_acrobot.agents.episodes import Episodes, Tally
from safe_acrobot.agents.output_policy.member import Member
from safe_acrobot.agents.settings import DualSettings

LONG_EPISODE = 50_000  # steps with no end, after which the user is told
RESERVE_DOUBT = 2  # standard errors by which a reserve must be within the limits
STORED = {  # the key in a stored file, and where that value lives
    **{
        name: name
        for name in ("names", "limits", "multipliers", "mean_costs", "worst_costs", "episodes_seen")
    },
    "temperature": "temperature.value",
    "entropy": "temperature.entropy",
    "_strain": "temperature.strain",
    "_pace": "schedule.pace",
    "_per_round": "schedule.episodes",
    "_running": "tally.running",
    "_steps": "round.steps",
    "_excess": "_excess",
    "_warned": "_warned",
}


class Controller:
    """Feed it steps with `observe`; between policy updates call `end_round` if `round_is_over`."""

    def __init__(
        self, settings: DualSettings, names: Sequence[str], limits: np.ndarray, seed: int | None
    ) -> None:
        self.settings, self.names, self.limits, size = settings, tuple(names), limits, len(limits)
        self.tally, self.round = Tally(settings.cost_discount), Round.empty(size)
        self.schedule, self.scales = Schedule(settings), Scales.unknown(size)
        self.temperature = Temperature(settings, np.zeros(size))
        self.dual = (PIDDual if settings.dual == "pid" else AcceleratedDual)(size, self._parameters)
        self.members = Members(settings.max_members, np.random.default_rng(seed))
        self.multipliers = np.zeros(size)  # reward per unit of cost
        self.mean_costs = np.zeros(size)  # of the output policy, as far as training episodes tell
        self.worst_costs = np.full(size, -np.inf)
        self.episodes_seen = 0
        self._excess, self._warned = np.zeros(size), False

    def _parameters(self, t: int) -> Parameters:
        return self.schedule.parameters(t, self.dual.dual)

    def state_dict(self) -> dict[str, Any]:
        return {
            **{key: attrgetter(path)(self) for key, path in STORED.items()},
            "_episodes": [part.table for part in self.round.finished],
            "_sums": np.array([self.round.sizes, self.round.squares]),
            "dual": {name: value for name, value in vars(self.dual).items() if name != "schedule"},
            "scales": vars(self.scales),
            "members": self.members.state_dict(),
        }

    @classmethod
    def restored(cls, settings: DualSettings, state: dict[str, Any]) -> "Controller":
        self = cls(settings, state["names"], state["limits"], seed=0)
        for key, path in STORED.items():
            owner, _, name = path.rpartition(".")
            setattr(getattr(self, owner) if owner else self, name, state[key])
        self.round.sizes, self.round.squares = np.array(state["_sums"])
        self.round.finished = [Episodes(table) for table in state["_episodes"]]
        vars(self.dual).update({name: state["dual"][name] for name in vars(self.dual) if name != "schedule"})
        self.scales = Scales(**state["scales"])
        self.members.load_state_dict(state["members"])
        return self

    def observe(self, signals: np.ndarray, ended: np.ndarray) -> Episodes:
        """Take in steps: the reward and costs (T, N, 1 + K), and which ended an episode (T, N)."""
        self.round.add_steps(signals)
        episodes, _ = self.tally.add(signals, ended)
        if len(episodes):
            self.round.finished.append(episodes)
        elif self.tally.unfinished.lengths.min() > LONG_EPISODE:
            self._warn_of_no_episodes()
        return episodes

    def round_is_over(self, total_steps: int) -> bool:
        return self.schedule.round_is_over(self.round.steps, self.round.episodes, total_steps)

    def end_round(self, snapshot: Callable[[], Member], steps: int, total_steps: int) -> dict[str, float]:
        """Move the duals against the policy that was just measured, and keep it. Returns what to log."""
        measured, self.round = self.round, Round.empty(len(self.limits))
        episodes = Episodes.joined(measured.finished)
        mean = episodes.mean()
        self.scales.update(measured.sizes / measured.steps, measured.squares / measured.steps, episodes.costs)
        self.schedule.note_round(self.dual.round, measured.steps / total_steps, len(episodes))
        unit = self.scales.episode_cost(self.limits)

        member = replace(snapshot(), round=self.dual.round)
        share = self.dual.update(self._excess_over_aim(mean.costs, unit, len(episodes)))  # steps 6 to 8
        self.members.add(member, share)  # step 10
        self._offer_reserves(member, episodes, unit)
        self.mean_costs += share * (mean.costs - self.mean_costs)
        self.worst_costs = np.maximum(self.worst_costs, episodes.costs.max(0))
        self.episodes_seen += len(episodes)

        raw = self.settings.schedule == "paper"
        self.multipliers = self.dual.multipliers * (1.0 if raw else self.scales.multiplier)  # step 4
        self.temperature.anneal(steps / total_steps, self.scales.shaped_reward(self.multipliers))
        return log.round_values(mean, self.names, self.limits, self.multipliers, self.temperature)

    def _excess_over_aim(self, costs: np.ndarray, unit: np.ndarray, episodes: int) -> np.ndarray:
        """What the duals are shown: raw under the paper's schedule, and otherwise from -1 to 1."""
        counts = self.schedule.episodes, self.schedule.episodes_behind_output(self.dual.round)
        room = margin.margin(self.settings, unit, self.scales.episode_variance, *counts) * (self.limits != 0)
        limited = np.isfinite(self.limits)
        excess = np.where(limited, costs - self.limits + room, 0.0)
        if self.settings.schedule == "paper":
            return excess
        debt = margin.debt(self.mean_costs - costs + excess, unit) * limited * (self.dual.round > 1)
        self._excess = margin.smoothed(
            self._excess, (excess + self.settings.output_gain * debt) / unit, episodes
        )
        self.temperature.note_excess(shown := np.clip(self._excess, -1, 1))
        return shown

    def _offer_reserves(self, member: Member, episodes: Episodes, unit: np.ndarray) -> None:
        mean, doubt = episodes.mean(), np.sqrt(self.scales.episode_variance / len(episodes)) / unit
        worst = float(np.max((mean.costs - self.limits) / unit + RESERVE_DOUBT * doubt))
        self.members.offer("safest", -worst, member)
        if worst <= 0:
            self.members.offer("best within the limits", mean.reward, member)

    def _warn_of_no_episodes(self) -> None:
        if not self._warned:
            self._warned = True
            alerts.warn_of_no_episodes(self.tally.running.size and self.tally.unfinished.lengths.sum())

    def warn_of_missed_limits(self) -> None:
        if self.dual.round > 1:
            alerts.warn_of_missed_limits(self.names, self.mean_costs, self.limits)
        elif not self.round.finished:
            self._warn_of_no_episodes()
