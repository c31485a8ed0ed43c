"""What the callback and `ARCPO` share: from steps to episodes, rounds, multipliers and the output policy."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safe_acrobot.agents import kernels
from safe_acrobot.agents.duals import AcceleratedDual, Parameters, PIDDual, paper_weight
from safe_acrobot.agents.members import Member, Members
from safe_acrobot.agents.scales import Scales
from safe_acrobot.agents.settings import DualSettings, annealed

PAPER_STEP_SIZES = {"arcpo": 0.0003, "pdo": 0.0005, "pid": 0.0005}
SMALL_MULTIPLIER = 0.1  # in its own unit: below this a multiplier moves by addition, above it by ratio
STEADY_EPISODES = 16  # the excess that the duals see is smoothed over about this many episodes
LONG_EPISODE = 50_000


class Controller:
    """Feed it steps with `observe`; between policy updates call `end_round` if `round_is_over`."""

    _PLAIN_STATE = (
        *("multipliers", "temperature", "entropy", "mean_costs", "worst_costs", "episodes_seen", "names"),
        *("_running", "_episodes", "_sums", "_steps", "_pace", "_excess", "_strain", "_per_round", "_warned"),
    )

    def __init__(
        self, settings: DualSettings, names: Sequence[str], limits: np.ndarray, seed: int | None
    ) -> None:
        self.settings, self.names, size = settings, tuple(names), len(limits)
        self.set_limits(limits)
        self.dual = (PIDDual if settings.dual == "pid" else AcceleratedDual)(size, self._parameters)
        self.scales = Scales.unknown(size)
        self.members = Members(settings.max_members, np.random.default_rng(seed))
        self.multipliers = np.zeros(size)  # reward per unit of cost
        self.temperature = 0.0  # reward per nat
        self.entropy: float | None = None  # the running mean of -log π, where the algorithm gives it
        self.mean_costs = np.zeros(size)  # of the output policy, as far as training episodes tell
        self.worst_costs = np.full(size, -np.inf)
        self.episodes_seen = 0
        self._running = np.zeros((0, size + 3))
        self._episodes: list[np.ndarray] = []
        self._sums = np.zeros((2, size + 1))
        self._steps = 0
        self._pace = self._per_round = 0.0  # a round's share of the run, and its number of episodes
        self._excess, self._strain = np.zeros(size), np.zeros(size)
        self._warned = False

    def set_limits(self, limits: np.ndarray) -> None:
        self.limits, self._limited = limits, np.isfinite(limits)

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in self._PLAIN_STATE},
            "limits": self.limits,
            "dual": {name: value for name, value in vars(self.dual).items() if name != "schedule"},
            "scales": vars(self.scales),
            "members": self.members.state_dict(),
        }

    @classmethod
    def restored(cls, settings: DualSettings, state: dict[str, Any]) -> "Controller":
        self = cls(settings, state["names"], state["limits"], seed=0)
        vars(self).update({name: state[name] for name in cls._PLAIN_STATE})
        vars(self.dual).update({name: state["dual"][name] for name in vars(self.dual) if name != "schedule"})
        self.scales = Scales(**state["scales"])
        self.members.load_state_dict(state["members"])
        return self

    def drop_unfinished_episodes(self) -> None:
        self._running = self._running[:0]

    def drop_finished_episodes(self) -> None:
        self._episodes = []

    def observe(self, signals: np.ndarray, ended: np.ndarray) -> np.ndarray:
        """Take in steps: the reward and costs (T, N, 1 + K), and which ended an episode (T, N).

        Returns (return, costs, length) for each episode that ended.
        """
        flat = signals.reshape(-1, signals.shape[2])
        sums = np.array([np.ones(len(flat)) @ np.abs(flat), np.einsum("ij,ij->j", flat, flat)])
        if not np.isfinite(sums[0, 0]):
            env = np.argwhere(~np.isfinite(signals[..., 0]))[0, 1]
            raise ValueError(f"env {env}: expected a finite reward, found NaN or infinity")
        if self._running.shape != (signals.shape[1], signals.shape[2] + 2):
            self._running = np.zeros((signals.shape[1], signals.shape[2] + 2))
        episodes, _ = kernels.episode_totals(signals, ended, self._running, self.settings.cost_discount)
        if len(episodes):
            self._episodes.append(episodes)
        elif not self._warned and self._running[:, -2].min() > LONG_EPISODE:
            self.warn_of_no_episodes()
        self._sums += sums
        self._steps += len(flat)
        return episodes

    def warn_of_no_episodes(self) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"no episode has ended in {self._running[:, -2].sum():,.0f} steps. Limits are on whole "
                "episodes, so the multipliers wait: train for longer, or give the env a TimeLimit.",
                stacklevel=2,
            )

    def observe_entropy(self, mean: float, steps: int) -> None:
        rate = 1.0 if self.entropy is None else min(1.0, steps / 1000)
        self.entropy = (1 - rate) * (self.entropy or 0.0) + rate * mean

    def centred(self, surprise: np.ndarray) -> np.ndarray:
        """-log π less its running mean, so that the bonus pays neither to prolong an episode nor to end it."""
        return surprise - np.float32(self.entropy or 0.0)

    def cooling(self, progress: float) -> float:
        """How far annealing has come. It goes back while a limit stays broken: a cold policy cannot move."""
        return progress * float(np.clip(1.2 - 4 * self._strain.max(), 0, 1))

    def round_is_over(self, total_steps: int) -> bool:
        steps = self.settings.round_steps
        enough = self._steps >= (min(total_steps // 200, 2000) if steps == "auto" else steps)
        return enough and sum(map(len, self._episodes)) >= self.settings.round_episodes

    def _average_weight(self, t: int) -> float:
        s = self.settings
        if s.average_weight != "auto":
            return s.average_weight
        if s.schedule == "paper":
            return paper_weight(t, s.paper_scale, s.paper_horizon)
        return max(paper_weight(t, horizon=t + 1), float(np.clip(10 * self._pace, 0.01, 0.5)))

    def _parameters(self, t: int) -> Parameters:
        s, accelerated = self.settings, self.settings.dual == "arcpo"
        alpha = self._average_weight(t) if accelerated else 1.0
        gain: float | np.ndarray = 1.0
        if s.schedule == "paper":
            step_size, search_weight = PAPER_STEP_SIZES[s.dual], alpha
        else:
            # Multipliers settle anywhere from 0.01 to 100, so their step grows with them.
            gain = SMALL_MULTIPLIER + self.dual.dual
            step_size, search_weight = float(np.clip(1.3 * np.sqrt(self._pace), 0.03, 0.5)), max(alpha, 0.5)
        return Parameters(
            step_size=gain * (step_size if s.step_size == "auto" else s.step_size),
            average_weight=alpha,
            search_weight=search_weight if s.search_weight == "auto" or not accelerated else s.search_weight,
            regularization=s.regularization if accelerated else 0.0,
            bound=s.multiplier_bound,
            lead=0.0 if s.dual == "pdo" else gain * s.lead,
        )

    def _margin(self, unit: np.ndarray) -> np.ndarray:
        """How far below the limits the duals aim: enough that noise seldom leaves the output over them."""
        if self.settings.margin != "auto":
            return self.settings.margin * unit
        behind_output = self._per_round * (2 / self._average_weight(self.dual.round) - 1)
        error = np.sqrt(self.scales.episode_variance * (1 / behind_output + 1 / 1000))
        # Feedback from the output passes on the noise of rounds that have few episodes.
        echo = self.settings.output_gain * max(0.0, 1 - self._per_round / STEADY_EPISODES) / 2
        return np.minimum(3 * error, 0.1 * unit) * (1 + min(echo, 1.0))

    def end_round(self, snapshot: Callable[[], Member], steps: int, total_steps: int) -> dict[str, float]:
        """Steps 6 to 8 of Algorithm 2, for the policy that was just measured. Returns what to log."""
        s, episodes = self.settings, np.concatenate(self._episodes)
        costs, mean = episodes[:, 1:-1], episodes.mean(0)
        self.scales.update(self._sums[0] / self._steps, self._sums[1] / self._steps, costs)
        rate = max(0.1, 1 / self.dual.round)
        self._pace += rate * (self._steps / total_steps - self._pace)
        self._per_round += rate * (len(episodes) - self._per_round)

        limits = np.where(self._limited, self.limits, 0.0)
        unit = self.scales.episode_cost(limits)
        over = np.where(self._limited, mean[1:-1] - limits, 0.0)
        aim = np.where(self._limited, over + np.where(limits == 0, 0.0, self._margin(unit)), 0.0)
        if s.schedule == "scale-free":
            # While the output so far is over the aim, new members must come in under it to make up.
            debt = np.clip(self.mean_costs - mean[1:-1] + aim, 0, 0.1 * unit) * self._limited
            aim = aim + s.output_gain * debt * (self.dual.round > 1)
            self._excess += min(1.0, len(episodes) / STEADY_EPISODES) * (aim / unit - self._excess)
            aim = np.clip(self._excess, -1, 1)
            self._strain += 0.1 * (aim - self._strain)

        member = {**snapshot(), "round": self.dual.round}
        share = self.dual.update(aim)
        self.members.add(member, share)
        self._offer_reserves(member, mean[0], over / unit, len(episodes), unit)
        self.mean_costs += share * (mean[1:-1] - self.mean_costs)
        self.worst_costs = np.maximum(self.worst_costs, costs.max(0))
        self.episodes_seen += len(episodes)
        self._episodes, self._steps, self._sums = [], 0, np.zeros_like(self._sums)

        self.multipliers = self.dual.multipliers * (1.0 if s.schedule == "paper" else self.scales.multiplier)
        final = s.temperature / 10 if s.final_temperature == "auto" else s.final_temperature
        self.temperature = annealed(s.temperature, final, self.cooling(steps / total_steps))
        self.temperature *= self.scales.shaped_reward(self.multipliers)
        return self._record(mean, float(np.maximum(over, 0).sum()))

    def _offer_reserves(
        self, member: Member, score: float, over: np.ndarray, count: int, unit: np.ndarray
    ) -> None:
        doubt = np.sqrt(self.scales.episode_variance / count) / unit
        worst = float(np.max((over + 2 * doubt)[self._limited], initial=-np.inf))
        self.members.offer("safest", -worst, member)
        if worst <= 0:
            self.members.offer("best within the limits", float(score), member)

    def _record(self, mean: np.ndarray, violation: float) -> dict[str, float]:
        record = {"arcpo/return": mean[0], "arcpo/episode_length": mean[-1], "arcpo/violation": violation}
        for name, cost, limit, multiplier in zip(
            self.names, mean[1:-1], self.limits, self.multipliers, strict=True
        ):
            record |= {f"cost/{name}": cost, f"multiplier/{name}": multiplier}
            if np.isfinite(limit):
                record[f"limit/{name}"] = limit
        if self.entropy is not None:
            record |= {"arcpo/entropy": self.entropy, "arcpo/temperature": self.temperature}
        return {tag: float(value) for tag, value in record.items()}

    def warn_of_missed_limits(self) -> None:
        if self.dual.round == 1:
            if not self._episodes:
                self.warn_of_no_episodes()
            return
        missed = [
            f"{name} costs {cost:.4g}, which is {cost - limit:.4g} over its limit of {limit:.4g}"
            for name, cost, limit in zip(self.names, self.mean_costs, self.limits, strict=True)
            if cost > limit
        ]
        if missed:
            warnings.warn(
                f"in training, the output policy missed its limits: {'; '.join(missed)}. "
                "certify() picks the mixture that misses least.",
                LimitWarning,
                stacklevel=2,
            )


class LimitWarning(UserWarning):
    """Training ended with an output policy whose measured costs are over a limit."""
