"""Testing a policy as it is, in one env."""

import secrets
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.constraints.limits import CostLimits, Limits, checked_limits, default_episodes
from safe_acrobot.agents.constraints.record import Record, worst_of_all
from safe_acrobot.agents.constraints.training_setup import TrainingSetup, widened
from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.report import MemberReport, ObservationSample, Report
from safe_acrobot.agents.report.evidence import Evidence
from safe_acrobot.agents.report.sample import Reservoir
from safe_acrobot.agents.settings import MAX_EPISODES
from safe_acrobot.agents.storage import sb3_entry
from safe_acrobot.agents.testing.display import Display
from safe_acrobot.agents.testing.evaluation.adapters import MixtureAdapter, ModelAdapter
from safe_acrobot.agents.testing.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.testing.evaluation.evaluator import Evaluator
from safe_acrobot.agents.testing.evaluation.fingerprints import fingerprint_of
from safe_acrobot.agents.testing.evaluation.verdict import Size, Verdict, decide
from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.batches import Observations
from safe_acrobot.wrappers.cost_vec_env import as_vec_env
from safe_acrobot.wrappers.costs import CostKey
from safe_acrobot.wrappers.layout import PerCost

Recorder = Callable[[Member, Episodes, EvaluationSetup, bool], Member]


def check_episodes(episodes: int) -> None:
    if not (isinstance(episodes, int | np.integer) and 1 <= episodes <= MAX_EPISODES):
        raise ValueError(f"episodes must be an integer from 1 to {MAX_EPISODES:,}, not {episodes!r}")


def checked_budget(episodes: int | None, max_steps: float | None) -> float:
    """`max_steps` as a whole number, or inf for a test of a fixed size."""
    if episodes is not None:
        check_episodes(episodes)
    if max_steps is None:
        return np.inf
    if isinstance(max_steps, bool) or not (
        isinstance(max_steps, Real) and max_steps >= 1 and float(max_steps).is_integer()
    ):
        raise ValueError(f"max_steps must be a positive integer, not {max_steps!r}")
    return int(max_steps)


def planned_episodes(evaluator: Evaluator, episodes: int | None, warn: bool = True) -> int:
    """The most that a test will play. It warns, as soon as that is known, if they are too few for any policy."""
    setup = evaluator.evaluation_setup
    episodes = episodes or (MAX_EPISODES if setup.sequential else default_episodes(Limits(setup.given)))
    if warn:
        affordable = min(episodes, evaluator.max_steps / (setup.setup.lengths or (1, 1))[0])
        setup.warn_if_too_few(affordable)
        evaluator.on_settled = lambda: setup.warn_if_too_few(affordable, evaluator.confidence_bounds)
    return episodes


def setup_of(policy: Any) -> TrainingSetup:
    """What is known of any policy's training."""
    if isinstance(getattr(policy, "setup", None), TrainingSetup):
        return policy.setup
    entry = sb3_entry.read(policy)
    # The test of a stock SB3 model is undiscounted unless it is told otherwise, whatever its training was.
    recorded = TrainingSetup.restored(entry["setup"]) if entry else TrainingSetup()
    return replace(
        recorded,
        cost_limits=getattr(policy, "cost_limits", recorded.cost_limits),
        cost_key=getattr(policy, "cost_key", recorded.cost_key),
        cost_discount=getattr(policy, "cost_discount", 1.0),
        masked=None,
        record=sb3_entry.live_record(policy) or recorded.record,
    )


def with_record(member: Member, record: Record) -> Member:
    """With the episodes that it has had in earlier tests."""
    return member.with_worst(record.networks.get(member.fingerprint().hex(), {}))


def is_far_over(episodes: Episodes, limits: Limits) -> bool:
    """Whether most of these episodes break a limit, so that they are no rare event."""
    return bool((limits.violated(episodes.costs).mean(0) > 0.5).any())


def put_on_record(member: Member, played: Episodes, setup: EvaluationSetup, deterministic: bool) -> Member:
    """Add a member's episodes to the run's record, and return the member with them.

    A snapshot from the first half of training that is plainly over a limit says nothing of later ones.
    """
    record = setup.setup.record
    worst = setup.worst_of(played, deterministic)
    record.add_network(member.fingerprint().hex(), worst)
    if not (record.is_early(member.steps) and is_far_over(played, setup.limits)):
        record.add_test(worst)
    return member.with_worst(worst)


def _terms(setup: EvaluationSetup, policy: Any, deterministic: bool) -> dict[str, Any]:
    """What the extension of a test must keep."""
    return setup.terms() | {"policy": fingerprint_of(policy), "deterministic": deterministic}


def _with_evidence(verdict: Verdict, evaluator: Evaluator, policy: Any) -> Report:
    if not verdict.report.sequential:
        return verdict.report
    terms = _terms(evaluator.evaluation_setup, policy, verdict.report.deterministic)
    return replace(verdict.report, evidence=replace(verdict.evidence, terms=terms))


def with_report(
    policy: OutputPolicy,
    evaluator: Evaluator,
    size: Size,
    deterministic: bool = False,
    recorder: Recorder = put_on_record,
) -> OutputPolicy:
    """A copy of the policy with the `report` of one test, on episodes that nothing has seen."""
    setup = evaluator.evaluation_setup
    adapter = MixtureAdapter(policy, deterministic)
    members = [with_record(member, setup.setup.record) for member in policy.members]
    reservoir = Reservoir(np.random.default_rng(0))

    def keep_observations(observations: Observations, members: np.ndarray, wanted: np.ndarray) -> None:
        reservoir.add(observations, members if adapter.masks is None else adapter.masks, wanted)

    own = worst_of_all(*(members[index].worst for index in np.flatnonzero(policy.weights)))
    verdict = decide(evaluator, adapter, policy.probabilities, own, size, keep_observations)
    if (played := verdict.played) is not None:
        for index in np.unique(played.members).tolist():
            members[index] = recorder(
                members[index], played.episodes[played.members == index], setup, adapter.deterministic
            )
    reports = []
    for index in np.unique(verdict.evidence.members).tolist():
        episodes = verdict.evidence.episodes[verdict.evidence.members == index]
        costs = setup.limits.for_user(setup.limits.constraint_values(episodes.costs).mean(0))
        weight = float(policy.weights[index])
        reports.append(
            MemberReport(members[index].round, weight, len(episodes), episodes.mean().episode_return, costs)
        )

    observations, tags = reservoir.table()
    result = policy.with_members(members, policy.weights)
    lengths = widened(policy.setup.lengths, verdict.evidence.episodes.lengths)
    result.setup = replace(setup.as_setup(), worst=result.setup.worst, lengths=lengths)
    result.report = replace(
        _with_evidence(verdict, evaluator, policy),
        members=tuple(reports),
        sample=ObservationSample(policy.batched(observations), None if adapter.masks is None else tags),
    )
    return result


def _test_model(model: Any, evaluator: Evaluator, size: Size, deterministic: bool) -> Report:
    """For anything but an output policy. A model that was trained under limits keeps the episodes on its record."""
    setup = evaluator.evaluation_setup
    record = setup.setup.record
    fingerprint = fingerprint_of(model) if isinstance(model, BaseAlgorithm) else ""
    verdict = decide(
        evaluator, ModelAdapter(model, deterministic), np.ones(1), record.networks.get(fingerprint, {}), size
    )
    if verdict.played is not None:
        worst = setup.worst_of(verdict.played.episodes, deterministic)
        record.add_network(fingerprint, worst)
        record.add_test(worst)
        if (entry := sb3_entry.read(model)) is not None:
            parts = {name: entry[name] | {"record": record.state_dict()} for name in ("setup", "controller")}
            sb3_entry.write(model, entry | parts, record)
    return _with_evidence(verdict, evaluator, model)


def _evidence_of(report: Report, max_steps: float | None) -> Evidence:
    if not isinstance(report, Report):
        raise TypeError(f"extend takes the Report of an earlier test, not a {type(report).__name__}")
    if report.evidence is None:
        raise ValueError(
            "a test of a fixed size cannot be extended, since a second look would spoil its confidence. Start a new "
            "one with max_steps=..., and extend that."
        )
    if max_steps is None:
        raise ValueError("extend needs max_steps, the steps to add")
    return report.evidence


def _check_same_terms(earlier: Report, terms: dict[str, Any]) -> None:
    assert earlier.evidence is not None
    limits = checked_limits(terms["cost_limits"])
    by_name = limits if isinstance(limits, dict) else dict(zip(earlier.cost_names, limits, strict=False))
    if len(limits) == len(earlier.limits) and all(
        name in by_name and Limits([by_name[name]]).each == (part.limit,)
        for name, part in earlier.limits.items()
    ):
        terms = terms | {"cost_limits": earlier.evidence.terms["cost_limits"]}  # the same, in another form
    for name, value in earlier.evidence.terms.items():
        if terms[name] != value:
            change = "" if name == "policy" else f": it had {value}, and this has {terms[name]}"
            raise ValueError(f"a test can be extended only with the same {name}{change}. Start a new one.")


def evaluate_in_one_env(
    policy: Any,
    env: AnyEnv,
    max_steps: int | None,
    scenario: str | None,
    extend: Report | None,
    *,
    episodes: int | None,
    cost_limits: CostLimits | None,
    seed: int | None,
    cost_key: CostKey | None,
    cost_discount: float | None = None,
    deterministic: bool,
    max_cost: PerCost | None,
    progress_bar: bool,
    warn: bool = True,
) -> tuple[Report, OutputPolicy | None, dict[str, Any]]:
    """Returns the report, an output policy with the record of this test, and the arguments for a baseline's."""
    budget = checked_budget(episodes, max_steps)
    if not hasattr(policy, "predict"):
        raise TypeError(f"policy must have SB3's predict method, but it is a {type(policy).__name__}")
    deterministic = bool(deterministic or (isinstance(policy, OutputPolicy) and policy.deterministic))
    earlier = None if extend is None else _evidence_of(extend, max_steps)
    if earlier is not None:
        given: dict[str, Any] = {
            "cost_limits": cost_limits,
            "cost_key": cost_key,
            "cost_discount": cost_discount,
            "max_cost": max_cost,
        }
        cost_limits, cost_key, cost_discount, max_cost = (
            earlier.terms[name] if value is None else value for name, value in given.items()
        )
        seed = secrets.randbits(31) if seed is None else seed  # a new env may have the last one's seed
    setup = setup_of(policy)
    if cost_discount is not None:
        setup = replace(setup, cost_discount=float(cost_discount))
    if not 0 < setup.cost_discount <= 1:
        raise ValueError(f"cost_discount must be above 0 and at most 1, not {setup.cost_discount}")
    env = as_vec_env(env)
    evaluation_setup = EvaluationSetup(
        env, setup, cost_limits, cost_key, max_cost, max_steps is not None, scenario
    )
    if extend is not None and earlier is not None:
        _check_same_terms(extend, _terms(evaluation_setup, policy, deterministic))
        evaluation_setup = EvaluationSetup(
            env, setup, earlier.terms["cost_limits"], cost_key, max_cost, sequential=True, scenario=scenario
        )
    evaluator = Evaluator(env, evaluation_setup, seed, 1 + (earlier.calls if earlier else 0), budget)
    size = Size(planned_episodes(evaluator, episodes, warn=warn and earlier is None), earlier=earlier)
    total = size.most if max_steps is None else int(budget)
    with Display("evaluating", total, quiet=not progress_bar, delayed=True) as evaluator.display:
        tested = (
            with_report(policy, evaluator, size, deterministic) if isinstance(policy, OutputPolicy) else None
        )
        report = _test_model(policy, evaluator, size, deterministic) if tested is None else tested.report
    assert report is not None
    if extend is not None and extend.success_rate is not None:
        successes = extend.success_rate * extend.episodes
        successes += (report.success_rate or 0) * (report.episodes - extend.episodes)
        report = replace(report, success_rate=successes / report.episodes)
    return report, tested, _baseline_arguments(report, evaluation_setup)


def _baseline_arguments(report: Report, setup: EvaluationSetup) -> dict[str, Any]:
    """By name, since a baseline may have been trained with the costs in another order."""
    given = {name: part.ceiling for name, part in report.limits.items() if part.ceiling_kind == "given"}
    return {
        "cost_limits": {name: part.limit for name, part in report.limits.items()},
        "cost_key": setup.cost_key,
        "cost_discount": setup.setup.cost_discount,
        "max_cost": given or None,
        "deterministic": report.deterministic,
    }
