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
from safe_acrobot.agents.evaluation import independence
from safe_acrobot.agents.evaluation.adapters import PolicyAdapter
from safe_acrobot.agents.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.evaluation.independence import EndpointLog, Endpoints
from safe_acrobot.agents.report.bounds import CONFIDENCE, ConfidenceBounds
from safe_acrobot.agents.snapshots.normalizers import learns_statistics
from safe_acrobot.agents.storage.checkpoints import kept_generators
from safe_acrobot.wrappers.batches import Observations, is_finite
from safe_acrobot.wrappers.cost_vec_env import CostVecEnv, first_reset
from safe_acrobot.wrappers.independence import needs_new_seeds, refuse_shared_world
from safe_acrobot.wrappers.lookup import env_attribute
from safe_acrobot.wrappers.steps import StepChecker
from safe_acrobot.wrappers.workers import in_each_env, seed_workers

STEPS_BEFORE_WARNING = 10_000  # with no episode's end, unless a time limit allows more
MAX_EPISODE_STEPS = 1_000_000  # for a policy with no episodes on record
ENDLESS = 100  # times the longest one on record
STEPS_BETWEEN_UPDATES = 16  # of the progress bar
# It takes the observations, each env's member, and a mask of the envs whose episodes count.
StepCallback = Callable[[Any, np.ndarray, np.ndarray], None]


class EndlessEpisodeError(ValueError):
    """The episodes of these `members` have run far past any on record."""

    members: np.ndarray


def _check_finite(observations: Observations) -> None:
    if not is_finite(observations):
        raise ValueError(
            "expected finite observations, but the env returned NaN or infinity, on which neither actions nor "
            "costs can be trusted. End the episode, with a cost, where the simulator fails."
        )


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
        self.identical = False  # whether the episodes of the latest `test` were all the same
        self._seeds_rng = self.rng.spawn(1)[0]
        self._needs_seeds: list[bool] | None = None
        self._settled = False
        time_limit = env_attribute(env, compat.TIME_LIMIT_ATTRIBUTE) or 0
        lengths = evaluation_setup.setup.lengths
        self._steps_before_warning = max(STEPS_BEFORE_WARNING, time_limit)
        self._most_steps = max(
            self._steps_before_warning, ENDLESS * lengths[1] if lengths else MAX_EPISODE_STEPS
        )
        refuse_shared_world(env)

    @property
    def confidence_bounds(self) -> ConfidenceBounds:
        return ConfidenceBounds(
            self.evaluation_setup.limits, self.evaluation_setup.max_cost.max_values, self.error
        )

    def _check_episode_length(self, steps: int, members: np.ndarray) -> None:
        """`members` have all played for these steps with no end of an episode."""
        if steps > self._most_steps:
            lengths = self.evaluation_setup.setup.lengths
            known = f", where this policy's others took at most {lengths[1]:,}" if lengths else ""
            error = EndlessEpisodeError(
                f"an episode has not ended in {self._most_steps:,} steps{known}: give the env a TimeLimit"
            )
            error.members = np.unique(members)
            raise error
        self._steps_before_warning = self._most_steps
        warnings.warn(
            f"no episode has ended in {steps - 1:,} steps. Limits are on whole episodes: if this env's never "
            "end, give it a TimeLimit.",
            stacklevel=2,
        )

    def _reset(self) -> Any:
        if self._env_seed is None or self._seed is None:
            return self.env.reset()
        self.env.seed(self._env_seed)
        self._env_seed = None
        return first_reset(self.env, self._seed, self.env.reset)

    def _statistics(self) -> list[str]:
        if not self._settled:
            self.evaluation_setup.settle()
            self._settled = True
        return self.evaluation_setup.limits.statistics

    def _episode_seeds(self) -> list[int | None]:
        """For each env that needs a new seed in each episode, the seed of those."""
        seeds = self._seeds_rng.integers(2**31, size=(3, self.env.num_envs)).tolist()
        if self._needs_seeds is None:
            self._needs_seeds = in_each_env(
                self.env, needs_new_seeds, list(zip(seeds[1], seeds[2], strict=True))
            )
        return [seed if needed else None for seed, needed in zip(seeds[0], self._needs_seeds, strict=False)]

    @contextlib.contextmanager
    def _prepared(self, adapter: PolicyAdapter) -> Iterator[CostVecEnv]:
        """Envs and models may draw from the global generators. A test seeds them, and then gives them back."""
        with kept_generators(int(self.rng.integers(2**31))), threadpool_limits(1, "blas"):
            seed_workers(self.env, self.rng)
            with adapter.playing(self.env, self.rng):
                reader = self.evaluation_setup.reader
                checker = StepChecker(
                    self.env, reader, self._statistics, is_test=True, seeds=self._episode_seeds()
                )
                with contextlib.closing(checker):
                    self._observations_drift = learns_statistics(self.env)
                    yield CostVecEnv(self.env, checker)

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
        steps_since_end = 0
        tracker = None
        finished = []
        places = []
        with self._prepared(adapter) as cost_env:
            observations = self._reset()
            cost_env.checker.note_reset()
            _check_finite(observations)
            log = EndpointLog(observations, n_envs)
            while remaining:
                if not steps_since_end:  # the entries have changed
                    drawn = members[np.minimum(entries, len(members) - 1)]
                    counted = entries < len(members)
                actions = adapter.act(observations, drawn, starts)
                if on_step:
                    on_step(observations, drawn, counted)
                step = cost_env.step(actions)
                rewards, costs, ends, stepped = step.checked
                observations = step.observations
                _check_finite(observations)
                steps_since_end += 1
                if tracker is None:
                    self._statistics()
                    setup = self.evaluation_setup
                    tracker = EpisodeTracker(setup.limits.kinds, setup.setup.cost_discount)
                tracked = tracker.add(
                    np.concatenate([rewards[:, None], costs], axis=1)[None], ends[None], stepped[None]
                )
                starts = step.dones
                if len(tracked.envs) or b"\0" in stepped.tobytes():  # several times quicker than all()
                    starts = starts | ~stepped
                    self.finished += len(tracked.envs)
                    wanted = counted[tracked.envs]
                    if len(done := tracked.envs[wanted]):
                        last_observations = step.last_observations(done)
                        _check_finite(last_observations)
                        log.note_ends(done, last_observations)
                        finished.append(tracked.finished[wanted])
                        places.append(entries[done])
                        entries[done] += n_envs
                        remaining -= len(done)
                        steps_since_end = 0
                        self.played += len(done)
                    log.note_starts(np.flatnonzero(ends | ~stepped), observations)
                if steps_since_end > self._steps_before_warning:
                    self._check_episode_length(steps_since_end, drawn[counted])
                if steps_since_end % STEPS_BETWEEN_UPDATES == 0:
                    self.display.update(self.played, [])
        order = np.concatenate(places).argsort()
        episodes = Episodes.joined(finished)[order]
        self._endpoints = log.endpoints(order)
        if not np.isfinite(episodes.returns).all():
            raise ValueError("expected finite rewards, but the env returned NaN or infinity")
        self.evaluation_setup.max_cost.check(episodes.costs)
        return episodes

    def test(
        self, adapter: PolicyAdapter, members: np.ndarray, on_step: StepCallback | None = None
    ) -> Episodes:
        """`play`, for episodes that a verdict will rest on. It raises if they are not independent."""
        episodes = self.play(adapter, members, on_step)
        endpoints = self._endpoints
        if self._observations_drift:
            endpoints = endpoints._replace(first=0 * endpoints.first, last=0 * endpoints.last)
        independence.check_independent(episodes, endpoints, members)
        if not self._needs_seeds and independence.each_env_keeps_its_start(endpoints):
            self._refuse_if_seeded_once(adapter, endpoints)
        self.identical = independence.are_identical(episodes, self._endpoints)
        return episodes

    def _refuse_if_seeded_once(self, adapter: PolicyAdapter, endpoints: Endpoints) -> None:
        """A native batch cannot be given a seed for each episode. Its envs may also differ by design."""
        with self._prepared(adapter):
            self.env.seed(int(self._seeds_rng.integers(2**31)))
            starts = independence.summaries(self.env.reset(), self.env.num_envs)
        if (starts[endpoints.envs] != endpoints.first).any():
            raise ValueError(
                f"each env replays the same start until it gets another seed, {independence.WAY_OUT}"
            )
