"""The one layer through which training and tests read an env's steps."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from safe_acrobot.wrappers import meter
from safe_acrobot.wrappers.costs import CostReader, noted_infos
from safe_acrobot.wrappers.independence import needs_new_seeds
from safe_acrobot.wrappers.lookup import env_attribute, wrapper_stack
from safe_acrobot.wrappers.taps import own_reward_depth
from safe_acrobot.wrappers.vector_meter import VectorMeter
from safe_acrobot.wrappers.workers import has_workers, in_each_env

REDUCTIONS: dict[str, Callable[[np.ndarray], float]] = {"max": np.max, "min": np.min, "last": lambda x: x[-1]}


class CheckedStep(NamedTuple):
    """One step of every env, as it counts in their episodes."""

    rewards: np.ndarray  # (N,): the envs' own
    costs: np.ndarray  # (N, K)
    ends: np.ndarray  # where an episode ended. A lost life is a `done`, and not an end.
    stepped: np.ndarray  # false where the step is part of no episode


@dataclass
class SourceSteps:
    """What has been seen of the steps of the innermost envs."""

    total: int = 0
    most: int = 1  # in one step of the whole stack
    merged: bool = False  # whether one cost has stood for several of them
    changed: bool = False  # whether a wrapper has changed a cost


class Seeding(NamedTuple):
    """For one env in a test."""

    is_needed: (
        bool | None
    )  # whether it needs a new seed for each episode; None if that is yet to be found out
    seed: int


def _start_meter(env: gym.Env, user: str, use: meter.Use, seeding: Seeding | None) -> tuple[bool, bool, int]:
    """Returns whether the env says what its own reward is, whether it gets new seeds, and the steps that this took."""
    meter.set_use(env, user, use)
    started: meter.Meter = getattr(env, meter.ATTRIBUTE)
    if seeding is not None:
        rng = np.random.default_rng(seeding.seed)
        if (
            needs_new_seeds(env, rng.integers(2**31, size=2).tolist())
            if seeding.is_needed is None
            else seeding.is_needed
        ):
            started.seeds = rng
    return own_reward_depth(list(wrapper_stack(env))) > 0, started.seeds is not None, started.take_steps()


class StepChecker:
    """Watches an env from when it is made until `close`, which leaves the env as it was.

    :param env: The whole stack.
    :param reader: Of its costs.
    :param statistics: Says which statistic of each cost is limited. It is called once a step has been read.
    :param seedings: One for each env, in a test. That also refuses episodes that run on into each other.
    :param source_steps: A tally to continue.
    """

    def __init__(
        self,
        env: VecEnv,
        reader: CostReader,
        statistics: Callable[[], Sequence[str]],
        seedings: Sequence[Seeding] = (),
        source_steps: SourceSteps | None = None,
    ) -> None:
        self._env = env
        self.reader = reader
        self.source_steps = source_steps or SourceSteps()
        self._find_statistics = statistics
        self._statistics: Sequence[str] = ()
        self._users = ["test" if seedings else "training"] * env.num_envs
        keys = (*reader.keys, "unshaped_reward") if env_attribute(env, "shapes_rewards") else reader.keys
        use = meter.Use(meter.metered_keys(env, keys), episodes=True, is_test=bool(seedings))
        started = in_each_env(
            env, _start_meter, self._users, [use] * env.num_envs, seedings or [None] * env.num_envs
        )
        self.gets_new_seeds: Sequence[bool]
        monitored, self.gets_new_seeds, steps = zip(*started, strict=True) if started else ((), (), ())
        self.source_steps.total += sum(steps)
        self._is_metered = bool(started)
        self._vector_meter = VectorMeter(env, reader, any(monitored), notes_changes=bool(seedings))
        self._means = np.zeros(0, int)  # the costs whose mean is limited
        self._so_far = np.zeros(0)  # for each env and each of those: our steps, the source's, and the cost

    def close(self) -> None:
        for tap in self._vector_meter.taps:
            tap.remove()
        if has_workers(self._env) and getattr(list(wrapper_stack(self._env))[-1], "waiting", False):
            return  # an error came in the middle of a step, and the workers' replies are still to be read
        with contextlib.suppress(
            EOFError, OSError, AttributeError, gym.error.Error
        ):  # they may have died of it
            self.source_steps.total += sum(
                in_each_env(self._env, meter.set_use, self._users, [None] * self._env.num_envs)
            )

    def _tally(self, steps: int, is_merged: bool, is_changed: bool, envs: int = 1) -> None:
        """Take in a step that was not simply one of the source's."""
        tally = self.source_steps
        tally.total += (steps - 1) * envs
        tally.most = max(tally.most, steps)
        tally.merged |= steps > 1 and is_merged
        tally.changed |= is_changed

    def note_reset(self, envs: np.ndarray | slice = slice(None)) -> None:
        """These envs have been reset from outside."""
        self._vector_meter.forget()
        if self._so_far.size:
            self._so_far[:, envs] = 0

    def checked(
        self,
        rewards: np.ndarray,
        costs: np.ndarray,
        dones: np.ndarray,
        stepped: np.ndarray,
        infos: Sequence[Mapping[str, Any]] | Mapping[str, Any],
    ) -> CheckedStep:
        """Correct one step, as the outermost wrapper gave it.

        :param rewards: Shape (N,).
        :param costs: What the reader made of `infos`, shape (N, K).
        :param dones: Shape (N,).
        :param stepped: False where the env spent the step on a reset.
        :param infos: A list as SB3 has it, or a Gymnasium vector env's dict.
        """
        noted = noted_infos(infos) if self._is_metered else {}
        self.source_steps.total += stepped.tobytes().count(1)  # several times quicker than sum()
        if self._vector_meter.taps:
            rewards, repeats, is_changed = self._vector_meter.checked(rewards, costs, bool(noted))
            self._tally(repeats, is_merged=True, is_changed=is_changed, envs=len(dones))
        if not self._is_metered:
            return CheckedStep(rewards, costs, dones, stepped)
        if not self._statistics:
            self._statistics = self._find_statistics()
            self._means = np.flatnonzero(np.equal(self._statistics, "mean"))
            self._so_far = np.zeros((3, len(dones), len(self._means)))
        if not noted and not self._so_far.size:
            return CheckedStep(rewards, costs, dones, stepped)

        step = CheckedStep(np.array(rewards, float), costs.copy(), dones.copy(), stepped.copy())
        source_steps = np.ones(costs.shape)
        for env, info in noted.items():
            note: meter.Note = info[meter.NOTE]
            self._tally(note.steps, not note.costs.keys() >= set(self.reader.keys), note.changed)
            if note.reward is not None:
                step.rewards[env] = note.reward
            step.stepped[env] &= note.counts
            step.ends[env] &= note.counts and not note.goes_on
            for cost, values in enumerate(self.reader.read_source_steps(info, env) if note.costs else ()):
                source_steps[env, cost] = len(values)
                step.costs[env, cost] = REDUCTIONS.get(self._statistics[cost], np.sum)(values)
        if self._so_far.size:
            self._weigh_means(step, source_steps[:, self._means])
        return step

    def _weigh_means(self, step: CheckedStep, source_steps: np.ndarray) -> None:
        """Replace sums with the values whose mean over our steps is the cost's mean over the source's steps."""
        steps, all_source_steps, total = self._so_far
        sums = step.costs[:, self._means]
        before = steps * total / np.maximum(all_source_steps, 1)
        self._so_far += np.array([np.ones_like(sums), source_steps, sums]) * step.stepped[:, None]
        after = steps * total / np.maximum(all_source_steps, 1)
        step.costs[:, self._means] = np.where(steps == all_source_steps, sums, after - before)
        self._so_far[:, step.ends] = 0
