"""Playing a policy on fresh episodes."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import unwrap_vec_normalize
from threadpoolctl import threadpool_limits

from safe_acrobot.agents.episodes import Episodes, Tally
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.output_policy.actors import takes_masks
from safe_acrobot.agents.report import MemberReport, Report
from safe_acrobot.agents.settings import MAX_EPISODES
from safe_acrobot.agents.storage.checkpoints import random_state, set_random_state
from safe_acrobot.wrappers.costs import CostKey, PerCost, cost_reader, limits_for
from safe_acrobot.wrappers.lookup import env_attribute
from safe_acrobot.wrappers.stepper import Stepper, as_vec_env

MAX_EPISODE_STEPS = 1_000_000
Act = Callable[[Any, Any, np.ndarray], tuple[np.ndarray, Any]]  # (observations, state, starts)


def check_episodes(episodes: int) -> None:
    if not (isinstance(episodes, int | np.integer) and 1 <= episodes <= MAX_EPISODES):
        raise ValueError(f"episodes must be an integer from 1 to {MAX_EPISODES:,}, not {episodes!r}")


class Arena:
    """Plays whole episodes. Each call continues one seeded stream, so no episode is played twice."""

    def __init__(
        self, env: Any, limits: PerCost | None, cost_key: CostKey, discount: float, seed: int | None
    ) -> None:
        self.env, self.discount = as_vec_env(env), discount
        self._given = limits_for(self.env, limits)
        self._stepper = Stepper(self.env, cost_reader(self.env, cost_key, self._given))
        self.rng = np.random.default_rng(None if seed is None else [seed, 1])  # not training's stream
        if seed is not None:
            self.env.seed(int(self.rng.integers(2**31)))
        self.limits = np.zeros(0)

    @contextlib.contextmanager
    def _frozen(self, raw: bool) -> Iterator[None]:
        wrapper = unwrap_vec_normalize(self.env)
        before = wrapper and (wrapper.training, wrapper.norm_obs)
        if wrapper:
            wrapper.training, wrapper.norm_obs = False, wrapper.norm_obs and not raw
        try:
            with threadpool_limits(1, "blas"):
                yield
        finally:
            if wrapper and before:
                wrapper.training, wrapper.norm_obs = before

    def _play(self, act: Act, episodes: int) -> Episodes:
        """Each env plays a fixed number: taking the first ones to end would favour short episodes."""
        envs = self.env.num_envs
        left, rows = (episodes + np.arange(envs)) // envs, []
        observations, state, starts, tally = self.env.reset(), None, np.ones(envs, bool), Tally(self.discount)
        waited = 0
        while episodes:
            actions, state = act(observations, state, starts)
            step = self._stepper.step(actions)
            observations, starts = step.observations, step.ended
            if not len(self.limits):
                self.limits = self._stepper.reader.arrange(self._given, "cost_limits")
            signals = np.concatenate([step.rewards[:, None], step.costs], axis=1)
            totals, where = tally.add(signals[None], starts[None])
            waited += 1
            if len(where) and (wanted := left[where] > 0).any():
                rows.append(totals[wanted])
                left[where[wanted]] -= 1
                episodes, waited = episodes - len(rows[-1]), 0
            if waited > MAX_EPISODE_STEPS:
                raise ValueError(
                    f"an episode has not ended in {MAX_EPISODE_STEPS:,} steps: give the env a TimeLimit"
                )
        if not np.isfinite((played := Episodes.joined(rows)).table).all():
            raise ValueError("expected finite rewards, but the env returned NaN or infinity")
        return played

    def _masks(self, wanted: bool) -> np.ndarray | None:
        return np.stack(self.env.env_method("action_masks")) if wanted else None

    def play_member(
        self, policy: OutputPolicy, index: int, episodes: int, deterministic: bool = False
    ) -> Episodes:
        actor, masked = policy.actor(index), policy.blueprint.needs_masks

        def act(observations: Any, memory: Any, starts: np.ndarray) -> tuple[np.ndarray, Any]:
            seen = policy.batched(observations)
            return actor.act(seen, self.rng, memory or (), starts, deterministic, self._masks(masked))

        with self._frozen(raw=bool(policy.members[index].normalization)):
            return self._play(act, episodes)

    def _play_model(self, model: Any, episodes: int, deterministic: bool) -> Episodes:
        masked = takes_masks(model) and env_attribute(self.env, "action_masks") is not None

        def act(observations: Any, state: Any, starts: np.ndarray) -> tuple[np.ndarray, Any]:
            masks = {"action_masks": self._masks(True)} if masked else {}
            actions, state = model.predict(
                observations, state=state, episode_start=starts, deterministic=deterministic, **masks
            )
            return np.asarray(actions), state

        before = random_state()  # the model samples from the global generators, which training shares
        set_random_seed(int(self.rng.integers(2**31)))
        try:
            with self._frozen(raw=False):
                return self._play(act, episodes)
        finally:
            set_random_state(before)

    def report(self, policy: Any, episodes: int, deterministic: bool = False) -> Report:
        if not isinstance(policy, OutputPolicy):
            played = self._play_model(policy, episodes, deterministic)
            return Report.of(played, self._stepper.reader.names, self.limits)
        parts, members = [], []
        for index, count in enumerate(self.rng.multinomial(episodes, policy.weights / policy.weights.sum())):
            if count:
                parts.append(self.play_member(policy, index, int(count), deterministic))
                mean, weight = parts[-1].mean(), float(policy.weights[index])
                members.append(
                    MemberReport(policy.rounds[index], weight, int(count), mean.reward, mean.costs)
                )
        worst = policy.worst_of(len(self.limits))
        return Report.of(
            Episodes.joined(parts), self._stepper.reader.names, self.limits, worst, tuple(members)
        )


def evaluate(
    policy: Any,
    env: Any,
    episodes: int = 1000,
    cost_limits: PerCost | None = None,
    seed: int | None = None,
    *,
    cost_key: CostKey = "cost",
    cost_discount: float | None = None,
    deterministic: bool = False,
) -> Report:
    """Play anything with SB3's `predict` on a Gymnasium env, a Gymnasium vector env or an SB3 VecEnv.

    Actions are sampled, as in training. `cost_limits` default to the env's, and `cost_discount` to the one
    that an output policy was trained with. The env is reset, so do not pass one that is in mid-training.
    """
    check_episodes(episodes)
    if not hasattr(policy, "predict"):
        raise TypeError(f"policy must have SB3's predict method, but it is a {type(policy).__name__}")
    discount = getattr(policy, "cost_discount", 1.0) if cost_discount is None else float(cost_discount)
    if not 0 < discount <= 1:
        raise ValueError(f"cost_discount must be above 0 and at most 1, not {discount}")
    return Arena(env, cost_limits, cost_key, discount, seed).report(policy, episodes, deterministic)
