"""Playing the off-policy agent's steps, and storing them in its replay buffer."""

from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot.agents.policies import ActorPolicy
from safe_acrobot.agents.policy.snapshots.normalizers import is_last_step, vec_normalizer
from safe_acrobot.agents.training.constrained.agent import OnStep
from safe_acrobot.agents.training.off_policy.budget import Horizon
from safe_acrobot.agents.training.off_policy.clock import Clock
from safe_acrobot.agents.training.off_policy.hindsight import Hindsight
from safe_acrobot.agents.training.off_policy.learner import Learner
from safe_acrobot.agents.training.off_policy.random_actions import RandomActions
from safe_acrobot.agents.training.off_policy.replay import Replay, Rows
from safe_acrobot.wrappers.batches import Observations, is_finite
from safe_acrobot.wrappers.cost_vec_env import CostVecEnv, Step

STORED = "is_warming_up", "steps", "_deployed_due", "_deployed", "_starts", "_lengths", "_latest_rows"


class Steps(NamedTuple):
    """T steps of N envs. Arrays have the shape (T, N, ...), and `Rollout` explains those that it has too."""

    before: np.ndarray  # flat observations
    actions: np.ndarray
    after: np.ndarray
    rewards_and_costs: np.ndarray
    own_rewards: np.ndarray
    dones: np.ndarray
    terminated: np.ndarray
    ends: np.ndarray
    stepped: np.ndarray
    deployed: np.ndarray  # which steps are of episodes that the deployed network played
    infos: list[list[dict[str, Any]]]  # only for HER
    observations: Observations  # where the envs stand at the end
    stopped: bool  # by a callback


class Collector:
    """Each episode is played throughout by the exploring actor, or by the deterministic network that is deployed."""

    def __init__(self, policy: ActorPolicy, learner: Learner, replay: Replay) -> None:
        self._policy, self._learner, self._replay = policy, learner, replay
        self.hindsight: Hindsight | None = None
        self.is_warming_up = True
        self.steps = 0
        self.horizon = Horizon()
        self._clock = Clock(policy.sizes[0])
        self._random = RandomActions()
        self._deployed_due = 0.5  # an episode is deployed each time that this passes 1
        self.restart_episodes(0)

    def restart_episodes(self, n_envs: int = 0) -> None:
        self._deployed = np.zeros(n_envs, bool)
        self._starts = np.ones(n_envs, bool)
        self._lengths = np.zeros(n_envs, int)
        self._latest_rows = np.full(n_envs, -1)
        self._warmup_state = None
        # For HER: each env's unfinished episode, and its infos.
        self._episodes: list[list[tuple[Rows, dict[str, Any]]]] = [[] for _ in range(n_envs)]

    def state_dict(self) -> dict[str, Any]:
        """No env that can save its own state has goals, so the episodes that wait for HER are left out."""
        parts = {
            "horizon": vars(self.horizon),
            "clock": self._clock.state_dict(),
            "random": self._random.state_dict(),
        }
        return {name: getattr(self, name) for name in STORED} | parts

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.restart_episodes(len(state["_starts"]))
        vars(self).update({name: state[name] for name in STORED})
        self.horizon = Horizon(**state["horizon"])
        self._clock.load_state_dict(state.get("clock", {}))
        self._random.load_state_dict(state.get("random", {}))

    def _warmup_actions(
        self, cost_env: CostVecEnv, observations: Observations, warmup_policy: Any
    ) -> np.ndarray:
        actions, n_envs = self._learner.actions, len(self._starts)
        if warmup_policy is None:
            return self._random.next(actions, self._starts, self.steps, self._learner.rng)
        normalizer = vec_normalizer(cost_env.env)
        if (
            normalizer
            and is_last_step(normalizer, observations)
            and not isinstance(warmup_policy, BaseAlgorithm)
        ):
            observations = normalizer.get_original_obs()  # only an SB3 model expects normalised ones
        given, self._warmup_state = warmup_policy.predict(
            observations, state=self._warmup_state, episode_start=self._starts.copy(), deterministic=True
        )
        space: Any = self._policy.action_space
        given = np.asarray(given, float)
        is_allowed = np.isfinite(given) if space.shape else np.isin(given, range(actions.n_choices))
        if given.size != n_envs * actions.n_stored or not is_allowed.all():
            raise ValueError(
                f"warmup_policy must give an action of {space} for each of a batch of {n_envs} observations, "
                f"but it gave {given!r}"
            )
        return actions.from_env(given)

    def _start_episodes(self, deployed_fraction: float) -> None:
        for env in np.flatnonzero(self._starts).tolist():
            self._deployed_due += 0.0 if self.is_warming_up else deployed_fraction
            self._deployed[env] = self._deployed_due >= 1
            self._deployed_due %= 1

    def _outcome(self, step: Step, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat observations that the step led to, before any reset, and where an episode terminated."""
        self._lengths += step.checked.stepped
        if not step.dones.any():
            return flat, step.dones
        after, terminated, done = flat.copy(), step.dones.copy(), np.flatnonzero(step.dones)
        if (last := step.last_observations(done)) is not None:
            after[done] = self._policy.flat(last)
        if step.truncated is not None:
            terminated[step.truncated] = False
        for env in done[step.checked.stepped[done]].tolist():
            self.horizon.note(int(self._lengths[env]), not terminated[env])
        self._lengths[done] = 0
        return after, terminated

    def collect(
        self,
        cost_env: CostVecEnv,
        observations: Observations,
        n_steps: int,
        deployed_fraction: float,
        warmup_policy: Any,
        on_step: OnStep,
    ) -> Steps:
        """Take this many steps in each env, or fewer if `on_step` returns False."""
        if len(self._starts) != cost_env.env.num_envs:
            self.restart_episodes(cost_env.env.num_envs)
        flat = self._policy.flat(observations)
        history, infos = [], []
        for _ in range(n_steps):
            if self._starts.any():
                self._start_episodes(deployed_fraction)
            if self.is_warming_up:
                stored = self._warmup_actions(cost_env, observations, warmup_policy)
            else:
                stored = self._learner.act(flat, self._deployed)
            actions = self._learner.actions.for_env(stored)
            step = cost_env.step(actions)
            before, observations, checked = flat, step.observations, step.checked
            flat = self._policy.flat(observations)
            after, terminated = self._outcome(step, flat)
            if not is_finite(flat) or (after is not flat and not is_finite(after)):
                raise ValueError("expected finite observations, but the env returned NaN or infinity")
            signals = np.concatenate([step.rewards[:, None], checked.costs], 1)
            flags = step.dones, terminated, checked.ends, checked.stepped, self._deployed.copy()
            history.append((before, stored.T, after, signals, checked.rewards, *flags))
            infos += [step.infos()] if self.hindsight else []
            self._starts = checked.ends
            if stopped := not on_step(actions, actions, step):
                break
        self.steps += len(history) * len(flat)
        return Steps._make([*map(np.array, zip(*history, strict=True)), infos, observations, stopped])

    def store(self, steps: Steps, shaped: np.ndarray) -> None:
        """Add the real steps to the replay buffer, and HER's copies of the episodes that they finish."""
        replay, real = self._replay, steps.stepped
        has_clock = self._clock.note(steps.before[real], steps.after[real & steps.dones & ~steps.terminated])
        terminated = steps.dones if has_clock else steps.terminated
        parts = steps.before, steps.actions, shaped, steps.rewards_and_costs[..., 1:], steps.after
        rows = Rows._make([*(part[real] for part in (*parts, terminated)), np.zeros(real.sum(), np.int32)])
        places = np.full(real.shape, -1)
        places[real] = replay.count + np.arange(real.sum())
        replay.add(rows)
        latest = np.concatenate([self._latest_rows[None], np.where(steps.dones, -1, places)])
        replay.link(latest[:-1][real], places[real])
        self._latest_rows = latest[-1]
        for index, (t, env) in enumerate(np.argwhere(real).tolist() if self.hindsight else ()):
            assert self.hindsight is not None
            self._episodes[env].append((rows.part(slice(index, index + 1)), dict(steps.infos[t][env])))
            if steps.dones[t, env]:
                each, infos = zip(*self._episodes[env], strict=True)
                episode = Rows._make(map(np.concatenate, zip(*each, strict=True)))
                replay.add(self.hindsight.relabelled(episode, list(infos), self._learner.rng))
                self._episodes[env] = []
