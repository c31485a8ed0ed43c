"""An env on which policies play whole episodes, and the limits that those are judged by."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import unwrap_vec_normalize
from threadpoolctl import threadpool_limits

from safe_acrobot.agents.display import Display
from safe_acrobot.agents.episodes import Episodes, Tally
from safe_acrobot.agents.evaluation.players import Player
from safe_acrobot.agents.limits import CostLimits, Limits, limits_for, most_costs, snapped
from safe_acrobot.agents.output_policy.member import measures
from safe_acrobot.agents.report import LimitWarning
from safe_acrobot.agents.report.bounds import CONFIDENCE, Judge
from safe_acrobot.wrappers.costs import CostError, CostKey, PerCost, as_numbers, cost_reader
from safe_acrobot.wrappers.lookup import env_attribute
from safe_acrobot.wrappers.stepper import Stepper, as_vec_env

LONG_EPISODE = 10_000  # steps past which, with no time limit that says otherwise, the user is warned
MAX_EPISODE_STEPS = 1_000_000
STEPS_BETWEEN_UPDATES = 16  # of the progress bar
Watcher = Callable[[Any, np.ndarray, np.ndarray], None]  # (observations, each env's member, which count)


class Arena:
    """Each call of `play` continues one seeded stream, so no episode is played twice.

    `judge` and `names` exist once a step has shown what the costs are.
    """

    judge: Judge

    def __init__(
        self,
        env: Any,
        policy: Any,
        limits: CostLimits | None,
        seed: int | None,
        cost_key: CostKey | None,
        max_cost: PerCost | None,
        discount: float,
        error: float = 1 - CONFIDENCE,
    ) -> None:
        self.env, self.discount, self.error = as_vec_env(env), discount, error
        self.given = limits_for(self.env, limits, getattr(policy, "cost_limits", None))
        if cost_key is None:
            shaped = env_attribute(self.env, "shapes_rewards") and env_attribute(self.env, "cost_key")
            cost_key = getattr(policy, "cost_key", None) or shaped or "cost"
        self.cost_key, self.max_cost = cost_key, max_cost
        if max_cost is not None:
            as_numbers(max_cost, "max_cost")
        self._stepper = Stepper(self.env, cost_reader(self.env, cost_key, self.given))
        self.rng = np.random.default_rng(None if seed is None else [seed, 1])  # not training's stream
        if seed is not None:
            self.env.seed(int(self.rng.integers(2**31)))
        self.display = Display("testing", None, quiet=True)
        self.played = self.spent = 0  # the episodes that were asked for; all that the envs finished
        self._patience = max(LONG_EPISODE, env_attribute(self.env, "_max_episode_steps") or 0)

    @property
    def names(self) -> tuple[str, ...]:
        return self._stepper.reader.names

    def measures(self, greedy: bool) -> list[str]:
        return measures(self._stepper.reader.sources, self.judge.limits, self.discount, greedy)

    def warn_if_too_few(self, episodes: int) -> None:
        """Before any episode is played: a risk that this many cannot show, however safe the policy."""
        limits = Limits(self.given)
        judge = Judge(limits, np.full(len(limits), np.inf), self.error)
        for k in np.flatnonzero(limits.risky).tolist():
            if episodes < (least := judge.least_episodes(k)):
                name = f" for {list(self.given)[k]}" if isinstance(self.given, dict) else ""
                warnings.warn(
                    f"{episodes:,} episodes cannot show a risk of {100 * limits.ceilings[k]:g}%{name}: that needs "
                    f"at least {least:,}, and more if any is out of range",
                    LimitWarning,
                    stacklevel=3,
                )

    def _meet_costs(self) -> None:
        reader = self._stepper.reader
        limits, self._most = Limits.arranged(self.given, reader), most_costs(self.max_cost, reader)
        # Under a floor it is the least value that matters, so a number below the floor is taken for that.
        self._signs = np.where((limits.signs < 0) & (-self._most >= limits.thresholds), -1.0, 1.0)
        self.judge = Judge(
            limits, np.where(self._signs == limits.signs, self._signs * self._most, np.inf), self.error
        )

    def _check(self, episodes: Episodes) -> None:
        if not np.isfinite(episodes.returns).all():
            raise ValueError("expected finite rewards, but the env returned NaN or infinity")
        past = self._signs * snapped(episodes.costs, self._most) > self._signs * self._most
        for row, k in np.argwhere(past)[:1]:
            raise CostError(
                f"an episode's {self.names[k]} was {episodes.costs[row, k]:.10g}, past its max_cost of "
                f"{self._most[k]:.10g}: give the worst that an episode can have, or leave it out"
            )

    def _wait(self, steps: int) -> None:
        if steps == self._patience + 1:
            self._patience = MAX_EPISODE_STEPS
            warnings.warn(
                f"no episode has ended in {steps - 1:,} steps. Limits are on whole episodes: if this env's never "
                "end, give it a TimeLimit.",
                stacklevel=2,
            )
        if steps > MAX_EPISODE_STEPS:
            raise ValueError(
                f"an episode has not ended in {MAX_EPISODE_STEPS:,} steps: give the env a TimeLimit"
            )

    @contextlib.contextmanager
    def _frozen(self, player: Player) -> Iterator[None]:
        """While a policy plays, VecNormalize learns nothing, and gives it the observations that it expects."""
        wrapper = unwrap_vec_normalize(self.env)
        changes = {"training": False, **player.normalizer_settings(wrapper)}
        before = {name: getattr(wrapper, name) for name in changes} if wrapper else {}
        try:
            if wrapper:
                vars(wrapper).update(changes)
            with threadpool_limits(1, "blas"), player.playing(self.env, self.rng):
                yield
        finally:
            if wrapper:
                vars(wrapper).update(before)

    def play(self, player: Player, members: np.ndarray, watch: Watcher | None = None) -> Episodes:
        """An episode for each entry of `members`, by that member, in that order.

        They are dealt to the envs beforehand: taking the first ones to end would favour short episodes.
        """
        envs, left, waited = self.env.num_envs, len(members), 0
        turn = self.rng.permutation(envs)  # the entry that each env is playing; past the end, it idles
        drawn, starts = members[np.minimum(turn, left - 1)], np.ones(envs, bool)
        tally, parts, places = None, [], []
        with self._frozen(player):
            observations = self.env.reset()
            while left:
                if watch:
                    watch(observations, drawn, turn < len(members))
                step = self._stepper.step(player.act(observations, drawn, starts))
                observations, starts, waited = step.observations, step.ended, waited + 1
                if tally is None:
                    self._meet_costs()
                    tally = Tally(self.judge.limits.kinds, self.discount)
                signals = np.concatenate([step.rewards[:, None], step.costs], axis=1)
                progress = tally.add(signals[None], starts[None])
                self.spent += len(progress.envs)
                if len(progress.envs) and (wanted := turn[progress.envs] < len(members)).any():
                    done = progress.envs[wanted]
                    parts.append(progress.finished[wanted])
                    places.append(turn[done])
                    turn[done] += envs
                    drawn, left, waited = members[np.minimum(turn, len(members) - 1)], left - len(done), 0
                    self.played += len(done)
                self._wait(waited)
                if waited % STEPS_BETWEEN_UPDATES == 0:
                    self.display.update(self.played, [])
        self._check(played := Episodes.joined(parts)[np.concatenate(places).argsort()])
        return played
