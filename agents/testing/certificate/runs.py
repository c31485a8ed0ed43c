"""The best of several runs. Each run's snapshots are sifted first, and the winners then meet on fresh episodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot import compat
from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.constraints.limits import CostLimits, Limits, limits_for
from safe_acrobot.agents.constraints.training_setup import TrainingSetup
from safe_acrobot.agents.policy.export.checks import check_snapshot
from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.policy.snapshots.normalizers import gymnasium_moments, is_last_step, vec_normalizer
from safe_acrobot.agents.policy.snapshots.spec import PolicySpec, snapshot
from safe_acrobot.agents.testing.certificate import search, selection
from safe_acrobot.agents.testing.certificate.candidates import BUDGET, STEP_SHARE, Candidates, apportion
from safe_acrobot.agents.testing.certificate.estimates import Estimates
from safe_acrobot.agents.testing.certificate.search import PHASES
from safe_acrobot.agents.testing.evaluation.evaluation import setup_of, with_record
from safe_acrobot.agents.testing.evaluation.evaluator import Evaluator, OutOfStepsError
from safe_acrobot.wrappers.costs import CostKey
from safe_acrobot.wrappers.lookup import env_attribute

MOST_RUNS = 1000
STREAM = 2**10  # between those of two runs' evaluators, so that none is a stream of `evaluate`
SIFTING = 0.5  # of the selection's budget goes to the choice within each run


def policy_of_model(model: BaseAlgorithm, observations: Any, setup: TrainingSetup) -> OutputPolicy:
    """The model as it stands. `observations` are the latest that it got in training, or None."""
    normalizer = vec_normalizer(model.env)
    normalizes = observations is None or normalizer is model.env or is_last_step(normalizer, observations)
    spec = PolicySpec.of(model, normalizes, gymnasium_moments(model.env))
    member = snapshot(model, normalizes)
    if observations is not None:
        check_snapshot(model, spec, member, observations)
    return OutputPolicy(spec, [member], [1.0], setup)


def output_policies(given: Any, deterministic: bool) -> list[OutputPolicy]:
    """Copies, whose members have the episodes of earlier tests."""
    if not isinstance(given, OutputPolicy | list | tuple):
        raise TypeError(
            f"certify takes an output policy, or a list of those and SB3 models, not a {type(given).__name__}; "
            "evaluate takes any"
        )
    given = [given] if isinstance(given, OutputPolicy) else given
    if not 1 <= len(given) <= MOST_RUNS:
        raise ValueError(f"certify takes from 1 to {MOST_RUNS:,} policies, not {len(given):,}")
    policies = []
    for each in given:
        if not isinstance(each, OutputPolicy | BaseAlgorithm):
            raise TypeError(f"certify cannot save a {type(each).__name__}: give it among the baselines")
        policy: Any = getattr(each, "output_policy", each)
        if not isinstance(policy, OutputPolicy):
            policy = policy_of_model(policy, compat.last_observations(policy), setup_of(policy))
        members = [with_record(member, policy.setup.record) for member in policy.members]
        policies.append(policy.with_members(members, policy.weights))
        policies[-1].deterministic |= bool(deterministic)
    return policies


def _only(what: str, values: Sequence[Any], way_out: str = "") -> Any:
    """The value that all of the runs have that know theirs, or None."""
    known = [(index, value) for index, value in enumerate(values) if value is not None]
    for index, value in known:
        if value != known[0][1]:
            raise ValueError(
                f"the runs must have the same {what}, but run {known[0][0] + 1} has {known[0][1]} and run {index + 1} "
                f"has {value}{way_out}"
            )
    return known[0][1] if known else None


def shared_terms(
    policies: Sequence[OutputPolicy], env: Any, cost_limits: CostLimits | None, cost_key: CostKey | None
) -> tuple[CostLimits | None, CostKey | None]:
    """The limits and the cost key of the test. Raises if the runs cannot be compared."""
    _only("action space", [policy.action_space for policy in policies])
    _only(
        "shape of observations",
        [_shapes(policy.spec.env_space or policy.observation_space) for policy in policies],
    )
    _only("cost_discount", [policy.cost_discount for policy in policies])
    if cost_key is None:
        cost_key = _only("cost_key", [policy.cost_key for policy in policies], ": pass cost_key")
        layouts = [policy.setup.cost_layout for policy in policies]
        _only("costs", [sorted(layout.names) if layout and layout.named else None for layout in layouts])
        _only("number of costs", [layout and len(layout.names) for layout in layouts])
    if cost_limits is None and (env_attribute(env, "cost_limits") is None or cost_key not in (None, "cost")):
        limits = [policy.setup.limits_by_name() for policy in policies]
        _only("limits", [each and _comparable(each) for each in limits], ": pass cost_limits")
        cost_limits = limits_for(None, next(filter(None, limits), None))
    return cost_limits, cost_key


def _shapes(space: Any) -> Any:
    return {key: part.shape for key, part in space.items()} if space.shape is None else space.shape


def _comparable(limits: Any) -> Any:
    return Limits(dict(sorted(limits.items())) if isinstance(limits, dict) else limits).each


class _Winner:
    """One run's best policy, which may be a mixture, and its episodes."""

    def __init__(self, policy: OutputPolicy, evaluator: Evaluator, episodes: int) -> None:
        self.candidates = Candidates(policy, evaluator, episodes)
        self.candidates.members = list(policy.members)
        self.candidates.samples = [Episodes(np.zeros((0, 0)))] * len(policy.members)

    def play(self, count: int) -> None:
        self.candidates.play(apportion(self.candidates.policy.probabilities, count))

    @property
    def episodes(self) -> Episodes | None:
        played = [sample for sample in self.candidates.samples if len(sample)]
        return Episodes.joined(played) if played else None

    @property
    def policy(self) -> OutputPolicy:
        return self.candidates.policy.with_members(self.candidates.members, self.candidates.policy.weights)


def _estimates(winners: Sequence[_Winner]) -> Estimates:
    samples: Any = [winner.episodes for winner in winners]
    worst = np.array([winner.candidates.worst().max(0) for winner in winners])
    first = winners[0].candidates
    bounds = first.evaluator.confidence_bounds
    return Estimates(samples, worst, bounds, first.planned_episodes(bounds))


def select(
    policies: Sequence[OutputPolicy], evaluators: Sequence[Evaluator], episodes: int, single: bool
) -> OutputPolicy:
    """The policy to test. The evaluators have one env, and each the whole budget of steps."""
    max_steps = evaluators[0].max_steps
    winners = [
        _Winner(
            search.select(policy, evaluator, episodes, single, SIFTING / len(policies)), evaluator, episodes
        )
        for policy, evaluator in zip(policies, evaluators, strict=True)
    ]
    shares = np.full(len(winners), 1 / len(winners))
    for phase in range(PHASES):  # each gives more of its episodes to the leader
        steps = sum(evaluator.source_steps.total for evaluator in evaluators)
        affordable = (STEP_SHARE * max_steps - steps) / winners[0].candidates.steps_per_episode()
        left = min(BUDGET * episodes - sum(evaluator.played for evaluator in evaluators), affordable)
        count = max(int(left / (PHASES - phase)), 0 if phase else len(winners))
        counts = np.bincount(apportion(shares, count), minlength=len(winners)).tolist()
        for winner, evaluator, count in zip(winners, evaluators, counts, strict=True):
            others = sum(other.source_steps.total for other in evaluators if other is not evaluator)
            evaluator.max_steps = search.LARGEST_STEP_SHARE * max_steps - others
            try:
                winner.play(count)
            except OutOfStepsError:
                if winner.episodes is None:
                    raise ValueError(
                        f"max_steps is too few to compare {len(winners)} runs: give more"
                    ) from None
            finally:
                evaluator.max_steps = max_steps
        _only("costs", [evaluator.evaluation_setup.reader.names for evaluator in evaluators])
        leader = selection.select(_estimates(winners), selection.best_candidate)
        shares = shares + leader * (phase + 1) / PHASES
    return winners[int(leader.argmax())].policy
