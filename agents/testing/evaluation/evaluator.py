"""Playing whole episodes on an env, for a test."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from threadpoolctl import ThreadpoolController

from safe_acrobot.agents.constraints.episodes import Episodes, EpisodeTracker
from safe_acrobot.agents.policy.snapshots.normalizers import learns_statistics
from safe_acrobot.agents.report.bounds import CONFIDENCE, ConfidenceBounds
from safe_acrobot.agents.storage.checkpoints import kept_generators
from safe_acrobot.agents.testing.display import Display
from safe_acrobot.agents.testing.evaluation.adapters import PolicyAdapter
from safe_acrobot.agents.testing.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.testing.evaluation.independence import EndpointLog, Endpoints
from safe_acrobot.agents.testing.evaluation.plans import IDLE, FixedPlan, Plan
from safe_acrobot.wrappers.batches import Observations, is_finite
from safe_acrobot.wrappers.cost_vec_env import CostVecEnv, Step, first_reset
from safe_acrobot.wrappers.independence import refuse_shared_world
from safe_acrobot.wrappers.steps import CheckedStep, Seeding, SourceSteps, StepChecker
from safe_acrobot.wrappers.workers import seed_workers

STEPS_BEFORE_WARNING = 10_000  # with no episode's end, unless a time limit allows more
MAX_EPISODE_STEPS = 1_000_000  # for a policy with no episodes on record
ENDLESS = 100  # times the longest one on record
STEPS_BETWEEN_UPDATES = 32  # of the episodes' totals and the progress bar, while no episode ends
# It takes the observations, each env's member, and a mask of the envs whose episodes count.
StepCallback = Callable[[Any, np.ndarray, np.ndarray], None]


class EndlessEpisodeError(ValueError):
    """The episodes of these `members` have run far past any on record."""

    members: np.ndarray


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Finding them takes as long as a small test does."""
    return ThreadpoolController()


def _check_finite(observations: Observations) -> None:
    if not is_finite(observations):
        raise ValueError(
            "expected finite observations, but the env returned NaN or infinity, on which neither actions nor "
            "costs can be trusted. End the episode, with a cost, where the simulator fails."
        )


class OutOfStepsError(ValueError):
    """The budget ended before the episodes that were asked for did."""


class Played(NamedTuple):
    """The episodes that a plan started and that ended, in the order of their places."""

    episodes: Episodes
    members: np.ndarray
    endpoints: Endpoints
    successes: np.ndarray  # `info["is_success"]` at each one's end, or NaN


class Evaluator:
    """Each call of `run` continues one seeded stream, so no episode is played twice.

    :param env: Where the episodes are played.
    :param evaluation_setup: The costs and limits of the test.
    :param seed: The user's seed, or None.
    :param stream: Tests with the same seed and different streams are independent.
    :param max_steps: Of the simulator, in all calls together.
    """

    def __init__(
        self,
        env: VecEnv,
        evaluation_setup: EvaluationSetup,
        seed: int | None,
        stream: int = 1,
        max_steps: float = np.inf,
    ) -> None:
        refuse_shared_world(env)
        self.env = env
        self.evaluation_setup = evaluation_setup
        self.max_steps = max_steps
        self.error = 1 - CONFIDENCE  # the chance of a wrong pass that the test may take
        self.rng = np.random.default_rng(None if seed is None else [seed, stream])  # not training's stream
        self.display = Display("testing", None, quiet=True)
        self.played = 0  # the episodes that were asked for
        self.finished = 0  # all that the envs finished
        self.source_steps = SourceSteps()
        self.on_settled: Callable[[], None] | None = None  # called when the first step has shown the costs
        self.gets_new_seeds: Sequence[bool] = ()  # for each single env, once that is known
        self.observations_drift = False  # whether a wrapper was learning their statistics
        self.is_settled = False
        self.seed = seed
        self._tells_success: bool | None = None
        self._env_seed = None if seed is None else int(self.rng.integers(2**31))
        self._seeds_rng = self.rng.spawn(1)[0]
        self._worst: np.ndarray | float = -np.inf  # of its episodes
        lengths = evaluation_setup.setup.lengths
        self._steps_before_warning = max(
            STEPS_BEFORE_WARNING, evaluation_setup.ceilings.env.any_time_limit or 0
        )
        self._most_steps = max(
            self._steps_before_warning, ENDLESS * lengths[1] if lengths else MAX_EPISODE_STEPS
        )

    @property
    def confidence_bounds(self) -> ConfidenceBounds:
        return self.evaluation_setup.confidence_bounds(self.error, self.source_steps, np.asarray(self._worst))

    @property
    def steps_left(self) -> float:
        """How many more steps each env can take within the budget."""
        return (self.max_steps - self.source_steps.total) / (self.env.num_envs * self.source_steps.most)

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
        if self._env_seed is None or self.seed is None:
            return self.env.reset()
        self.env.seed(self._env_seed)
        self._env_seed = None
        return first_reset(self.env, self.seed, self.env.reset)

    def _statistics(self) -> list[str]:
        if not self.is_settled:
            self.evaluation_setup.settle()
            self.is_settled = True
        return self.evaluation_setup.limits.statistics

    @contextlib.contextmanager
    def _prepared(self, adapter: PolicyAdapter) -> Iterator[CostVecEnv]:
        """Envs and models may draw from the global generators. A test seeds them, and then gives them back."""
        with kept_generators(int(self.rng.integers(2**31))), _thread_pools().limit(limits=1, user_api="blas"):
            seed_workers(self.env, self.rng)
            with adapter.playing(self.env, self.rng):
                seeds = self._seeds_rng.integers(2**63, size=self.env.num_envs).tolist()
                known = dict(enumerate(self.gets_new_seeds))
                seedings = [Seeding(known.get(env), seed) for env, seed in enumerate(seeds)]
                reader = self.evaluation_setup.reader
                with contextlib.closing(
                    StepChecker(self.env, reader, self._statistics, seedings, self.source_steps)
                ) as checker:
                    self.gets_new_seeds = checker.gets_new_seeds
                    self.observations_drift = learns_statistics(self.env)
                    yield CostVecEnv(self.env, checker)

    def first_observations(self, adapter: PolicyAdapter) -> Observations:
        """Those of a reset with a new seed."""
        with self._prepared(adapter):
            self.env.seed(int(self._seeds_rng.integers(2**31)))
            return self.env.reset()

    def _tracker(self) -> EpisodeTracker:
        self._statistics()
        if self.on_settled is not None:
            self.on_settled()
            self.on_settled = None
        return EpisodeTracker(self.evaluation_setup.limits.kinds, self.evaluation_setup.setup.cost_discount)

    def _checked(self, episodes: Episodes) -> Episodes:
        if not np.isfinite(episodes.returns).all():
            raise ValueError("expected finite rewards, but the env returned NaN or infinity")
        if np.isfinite(self.evaluation_setup.max_cost.values).any():
            self.evaluation_setup.max_cost.check(episodes.costs)
        self.note_worst((self.evaluation_setup.limits.signs * episodes.costs).max(0))
        return episodes

    def _successes(self, step: Step, envs: np.ndarray) -> np.ndarray:
        """A batch's infos are slow to take apart, so an env whose first episodes do not say is asked no more."""
        if self._tells_success is False:
            return np.full(len(envs), np.nan)
        infos = step.infos()
        found = np.array([np.mean(infos[env].get("is_success", np.nan)) for env in envs.tolist()], float)
        self._tells_success = self._tells_success or bool(np.isfinite(found).any())
        return found

    def note_worst(self, worst: np.ndarray) -> None:
        """These signed statistics have been seen in this env, so no ceiling is below them."""
        self._worst = np.maximum(self._worst, worst)

    def run(self, adapter: PolicyAdapter, plan: Plan, on_step: StepCallback | None = None) -> Played | None:
        """Play until the plan is over, or the budget is. Returns None if no episode ended."""
        n_envs = self.env.num_envs
        starts = np.ones(n_envs, bool)
        steps_since_end = 0
        tracker = None
        untracked: list[CheckedStep] = []
        finished = []
        with self._prepared(adapter) as cost_env:
            observations = self._reset()
            cost_env.checker.note_reset()
            _check_finite(observations)
            log = EndpointLog(observations, n_envs)
            places, drawn = plan.deal(np.arange(n_envs), self.steps_left)
            counted = places != IDLE
            while not plan.is_over and self.steps_left >= 1:
                actions = adapter.act(observations, drawn, starts)
                if on_step:
                    on_step(observations, drawn, counted)
                step = cost_env.step(actions)
                observations = step.observations
                _check_finite(observations)
                untracked.append(step.checked)
                starts = step.dones
                steps_since_end += 1
                tracker = tracker or self._tracker()
                _, _, ends, stepped = step.checked
                # Comparing bytes is several times quicker than any() and all().
                if (
                    b"\1" in ends.tobytes()
                    or b"\0" in stepped.tobytes()
                    or len(untracked) == STEPS_BETWEEN_UPDATES
                ):
                    starts = starts | ~stepped
                    rewards, costs, all_ends, all_stepped = map(np.array, zip(*untracked, strict=True))
                    untracked = []
                    tracked = tracker.add(
                        np.concatenate([rewards[..., None], costs], axis=2), all_ends, all_stepped
                    )
                    self.finished += len(tracked.envs)
                    wanted = counted[tracked.envs]
                    if len(done := tracked.envs[wanted]):
                        last_observations = step.last_observations(done)
                        _check_finite(last_observations)
                        log.note_ends(done, last_observations)
                        episodes = self._checked(tracked.finished[wanted])
                        finished.append(
                            (episodes.table, places[done], drawn[done], self._successes(step, done))
                        )
                        self.played += len(done)
                        plan.note(places[done], episodes, self.steps_left)
                        drawn = drawn.copy()  # `on_step` may have kept it
                        places[done], drawn[done] = plan.deal(done, self.steps_left)
                        counted = places != IDLE
                        steps_since_end = 0
                    if len(fresh := np.flatnonzero(ends | ~stepped)):
                        log.note_starts(fresh, observations)
                    self.display.update(
                        self.played if np.isinf(self.max_steps) else self.source_steps.total, []
                    )
                if steps_since_end > self._steps_before_warning:
                    self._check_episode_length(steps_since_end, drawn[counted])
        if not finished:
            return None
        table, all_places, members, successes = map(np.concatenate, zip(*finished, strict=True))
        order = all_places.argsort()
        return Played(Episodes(table[order]), members[order], log.endpoints(order), successes[order])

    def play(
        self, adapter: PolicyAdapter, members: np.ndarray, on_step: StepCallback | None = None
    ) -> Episodes:
        """Play an episode for each entry of `members`, by that member, and return them in that order."""
        plan = FixedPlan(members, self.env.num_envs, self.rng)
        played = self.run(adapter, plan, on_step)
        if played is None or not plan.is_over:
            raise OutOfStepsError
        return played.episodes
