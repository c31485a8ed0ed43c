"""Playing whole episodes on an env, for a test."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from threadpoolctl import threadpool_limits

from safe_acrobot import compat
from safe_acrobot.agents.display import Display
from safe_acrobot.agents.episodes import Episodes, EpisodeTracker
from safe_acrobot.agents.evaluation.adapters import PolicyAdapter
from safe_acrobot.agents.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.report.bounds import CONFIDENCE, ConfidenceBounds
from safe_acrobot.agents.storage.checkpoints import kept_generators
from safe_acrobot.wrappers.cost_vec_env import CostVecEnv, first_reset
from safe_acrobot.wrappers.lookup import env_attribute
from safe_acrobot.wrappers.workers import seed_workers

STEPS_BEFORE_WARNING = 10_000  # with no episode's end, unless a time limit allows more
MAX_EPISODE_STEPS = 1_000_000
STEPS_BETWEEN_UPDATES = 16  # of the progress bar
# It takes the observations, each env's member, and a mask of the envs whose episodes count.
StepCallback = Callable[[Any, np.ndarray, np.ndarray], None]


class Evaluator:
    """Each call of `play` continues one seeded stream, so no episode is played twice.

    :param env: Where the episodes are played.
    :param evaluation_setup: The costs and limits of the test.
    :param seed: The user's seed, or None.
    :param stream: Tests with the same seed and different streams are independent.
    """

    def __init__(
        self, env: VecEnv, evaluation_setup: EvaluationSetup, seed: int | None, stream: int = 1
    ) -> None:
        self.env = env
        self.evaluation_setup = evaluation_setup
        self.error = 1 - CONFIDENCE  # the chance of a wrong pass that the test may take
        self.rng = np.random.default_rng(None if seed is None else [seed, stream])  # not training's stream
        self.display = Display("testing", None, quiet=True)
        self.played = 0  # the episodes that were asked for
        self.finished = 0  # all that the envs finished
        self._seed = seed
        self._env_seed = None if seed is None else int(self.rng.integers(2**31))
        self._cost_env = CostVecEnv(env, evaluation_setup.reader)
        self._settled = False
        self._steps_before_warning = max(
            STEPS_BEFORE_WARNING, env_attribute(env, compat.TIME_LIMIT_ATTRIBUTE) or 0
        )

    @property
    def confidence_bounds(self) -> ConfidenceBounds:
        return ConfidenceBounds(
            self.evaluation_setup.limits, self.evaluation_setup.max_cost.max_values, self.error
        )

    def _check_episode_length(self, steps: int) -> None:
        if steps == self._steps_before_warning + 1:
            self._steps_before_warning = MAX_EPISODE_STEPS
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
    def _seeded_global_generators(self) -> Iterator[None]:
        """Envs and models may draw from the global generators. A test seeds them, and then gives them back."""
        with kept_generators(int(self.rng.integers(2**31))):
            seed_workers(self.env, self.rng)
            yield

    def _reset(self) -> Any:
        if self._env_seed is None or self._seed is None:
            return self.env.reset()
        self.env.seed(self._env_seed)
        self._env_seed = None
        return first_reset(self.env, self._seed, self.env.reset)

    def play(
        self, adapter: PolicyAdapter, members: np.ndarray, on_step: StepCallback | None = None
    ) -> Episodes:
        """Play an episode for each entry of `members`, by that member, and return them in that order.

        They are dealt to the envs beforehand: taking the first ones to end would favour short episodes.
        """
        n_envs = self.env.num_envs
        entries = self.rng.permutation(n_envs)  # the one that each env is playing; past the last, it idles
        starts = np.ones(n_envs, bool)
        remaining = len(members)
        steps_since_done = 0
        tracker = None
        finished = []
        places = []
        with (
            self._seeded_global_generators(),
            threadpool_limits(1, "blas"),
            adapter.playing(self.env, self.rng),
        ):
            observations = self._reset()
            while remaining:
                if not steps_since_done:  # the entries have changed
                    drawn = members[np.minimum(entries, len(members) - 1)]
                    counted = entries < len(members)
                actions = adapter.act(observations, drawn, starts)
                if on_step:
                    on_step(observations, drawn, counted)
                step = self._cost_env.step(actions)
                observations = step.observations
                starts = step.dones | ~step.stepped
                steps_since_done += 1
                if not self._settled:
                    self.evaluation_setup.settle()
                    self._settled = True
                tracker = tracker or EpisodeTracker(
                    self.evaluation_setup.limits.kinds, self.evaluation_setup.setup.cost_discount
                )
                rewards_and_costs = np.concatenate([step.rewards[:, None], step.costs], axis=1)
                tracked = tracker.add(rewards_and_costs[None], step.dones[None], step.stepped[None])
                self.finished += len(tracked.envs)
                wanted = counted[tracked.envs]
                if len(wanted) and wanted.any():
                    done = tracked.envs[wanted]
                    finished.append(tracked.finished[wanted])
                    places.append(entries[done])
                    entries[done] += n_envs
                    remaining -= len(done)
                    steps_since_done = 0
                    self.played += len(done)
                self._check_episode_length(steps_since_done)
                if steps_since_done % STEPS_BETWEEN_UPDATES == 0:
                    self.display.update(self.played, [])
        episodes = Episodes.joined(finished)[np.concatenate(places).argsort()]
        if not np.isfinite(episodes.returns).all():
            raise ValueError("expected finite rewards, but the env returned NaN or infinity")
        self.evaluation_setup.max_cost.check(episodes.costs)
        return episodes
