"""Playing whole episodes on an env, for a test."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecEnv
from threadpoolctl import threadpool_limits

from safe_acrobot.agents.display import Display
from safe_acrobot.agents.episodes import Episodes, Tally
from safe_acrobot.agents.evaluation.players import Player
from safe_acrobot.agents.evaluation.question import Question
from safe_acrobot.agents.report.bounds import CONFIDENCE, Judge
from safe_acrobot.agents.storage.checkpoints import random_state, set_random_state
from safe_acrobot.wrappers.lookup import env_attribute
from safe_acrobot.wrappers.stepper import Stepper, first_reset
from safe_acrobot.wrappers.workers import seed_workers

LONG_EPISODE = 10_000  # steps past which, with no time limit that says otherwise, the user is warned
MAX_EPISODE_STEPS = 1_000_000
STEPS_BETWEEN_UPDATES = 16  # of the progress bar
Watcher = Callable[[Any, np.ndarray, np.ndarray], None]  # (observations, each env's member, which envs count)


class Arena:
    """Each call of `play` continues one seeded stream, so no episode is played twice.

    :param env: Where the episodes are played.
    :param question: The costs and limits of the test.
    :param seed: The user's seed, or None.
    :param stream: Tests with the same seed and different streams are independent.
    """

    def __init__(self, env: VecEnv, question: Question, seed: int | None, stream: int = 1) -> None:
        self.env = env
        self.question = question
        self.error = 1 - CONFIDENCE  # the chance of a wrong pass that the test may take
        self.rng = np.random.default_rng(None if seed is None else [seed, stream])  # not training's stream
        self.display = Display("testing", None, quiet=True)
        self.played = 0  # the episodes that were asked for
        self.spent = 0  # all that the envs finished
        self._seed = seed
        self._env_seed = None if seed is None else int(self.rng.integers(2**31))
        self._stepper = Stepper(env, question.reader)
        self._settled = False
        self._patience = max(LONG_EPISODE, env_attribute(env, "_max_episode_steps") or 0)

    @property
    def judge(self) -> Judge:
        return Judge(self.question.limits, self.question.max_cost.max_scores, self.error)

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
    def _own_global_generators(self) -> Iterator[None]:
        """Envs and models may draw from the global generators. A test seeds them, and then gives them back."""
        before = random_state()
        set_random_seed(int(self.rng.integers(2**31)))
        seed_workers(self.env, self.rng)
        try:
            yield
        finally:
            set_random_state(before)

    def _reset(self) -> Any:
        if self._env_seed is None or self._seed is None:
            return self.env.reset()
        self.env.seed(self._env_seed)
        self._env_seed = None
        return first_reset(self.env, self._seed, self.env.reset)

    def play(self, player: Player, members: np.ndarray, watch: Watcher | None = None) -> Episodes:
        """Play an episode for each entry of `members`, by that member, and return them in that order.

        They are dealt to the envs beforehand: taking the first ones to end would favour short episodes.
        """
        n_envs = self.env.num_envs
        entries = self.rng.permutation(n_envs)  # the one that each env is playing; past the last, it idles
        starts = np.ones(n_envs, bool)
        left = len(members)
        waited = 0
        tally = None
        finished = []
        places = []
        with self._own_global_generators(), threadpool_limits(1, "blas"), player.playing(self.env, self.rng):
            observations = self._reset()
            while left:
                if not waited:  # the entries have changed
                    drawn = members[np.minimum(entries, len(members) - 1)]
                    counted = entries < len(members)
                actions = player.act(observations, drawn, starts)
                if watch:
                    watch(observations, drawn, counted)
                step = self._stepper.step(actions)
                observations = step.observations
                starts = step.ended | ~step.stepped
                waited += 1
                if not self._settled:
                    self.question.settle()
                    self._settled = True
                tally = tally or Tally(self.question.limits.kinds, self.question.setup.cost_discount)
                signals = np.concatenate([step.rewards[:, None], step.costs], axis=1)
                progress = tally.add(signals[None], step.ended[None], step.stepped[None])
                self.spent += len(progress.envs)
                if len(progress.envs) and (wanted := counted[progress.envs]).any():
                    done = progress.envs[wanted]
                    finished.append(progress.finished[wanted])
                    places.append(entries[done])
                    entries[done] += n_envs
                    left -= len(done)
                    waited = 0
                    self.played += len(done)
                self._wait(waited)
                if waited % STEPS_BETWEEN_UPDATES == 0:
                    self.display.update(self.played, [])
        episodes = Episodes.joined(finished)[np.concatenate(places).argsort()]
        if not np.isfinite(episodes.returns).all():
            raise ValueError("expected finite rewards, but the env returned NaN or infinity")
        self.question.max_cost.check(episodes.costs)
        return episodes
