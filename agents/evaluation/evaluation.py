"""Testing a policy as it is."""

from dataclasses import replace
from typing import Any

import numpy as np

from safe_acrobot.agents.display import Display
from safe_acrobot.agents.episodes import Episodes
from safe_acrobot.agents.evaluation.adapters import MixtureAdapter, ModelAdapter
from safe_acrobot.agents.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.evaluation.evaluator import Evaluator
from safe_acrobot.agents.limits import CostLimits
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.report import MemberReport, ObservationSample, Report
from safe_acrobot.agents.report.sample import Reservoir
from safe_acrobot.agents.settings import MAX_EPISODES
from safe_acrobot.agents.snapshots.member import Member
from safe_acrobot.agents.storage import sb3_entry
from safe_acrobot.agents.training_setup import TrainingSetup, widened, worst_of_all
from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.batches import Observations
from safe_acrobot.wrappers.cost_vec_env import as_vec_env
from safe_acrobot.wrappers.costs import CostKey, PerCost


def check_episodes(episodes: int) -> None:
    if not (isinstance(episodes, int | np.integer) and 1 <= episodes <= MAX_EPISODES):
        raise ValueError(f"episodes must be an integer from 1 to {MAX_EPISODES:,}, not {episodes!r}")


def setup_of(policy: Any) -> TrainingSetup:
    """The record of any policy's training, as far as there is one."""
    if isinstance(getattr(policy, "setup", None), TrainingSetup):
        return policy.setup
    entry = sb3_entry.read(policy)
    # The test of a stock SB3 model is undiscounted unless it is told otherwise, whatever its training was.
    recorded = TrainingSetup.restored(entry["setup"]) if entry else TrainingSetup()
    return TrainingSetup(
        cost_limits=getattr(policy, "cost_limits", recorded.cost_limits),
        cost_key=getattr(policy, "cost_key", recorded.cost_key),
        cost_discount=getattr(policy, "cost_discount", 1.0),
        cost_layout=recorded.cost_layout,
        worst=recorded.worst,
        lengths=recorded.lengths,
    )


def with_episodes(
    member: Member, played: Episodes, evaluation_setup: EvaluationSetup, deterministic: bool
) -> Member:
    worst = (evaluation_setup.limits.signs * played.costs).max(0)
    return member.with_worst(dict(zip(evaluation_setup.keys(deterministic), worst.tolist(), strict=True)))


def with_report(
    policy: OutputPolicy, evaluator: Evaluator, episodes: int, deterministic: bool = False
) -> OutputPolicy:
    """A copy of the policy with the `report` of one test, on episodes that nothing has seen."""
    evaluation_setup = evaluator.evaluation_setup
    adapter = MixtureAdapter(policy, deterministic)
    counts = evaluator.rng.multinomial(episodes, policy.probabilities)
    drawn = np.repeat(np.arange(len(counts)), counts)
    reservoir = Reservoir(np.random.default_rng(0))

    def keep_observations(observations: Observations, members: np.ndarray, wanted: np.ndarray) -> None:
        reservoir.add(observations, members if adapter.masks is None else adapter.masks, wanted)

    played = evaluator.test(adapter, drawn, keep_observations)
    limits = evaluation_setup.limits
    members = list(policy.members)
    reports = []
    for index in np.flatnonzero(counts).tolist():
        member_episodes = played[drawn == index]
        costs = limits.for_user(limits.constraint_values(member_episodes.costs).mean(0))
        reports.append(
            MemberReport(
                members[index].round,
                float(policy.weights[index]),
                len(member_episodes),
                member_episodes.mean().episode_return,
                costs,
            )
        )
        members[index] = with_episodes(
            members[index], member_episodes, evaluation_setup, adapter.deterministic
        )
    in_use = worst_of_all(*(members[index].worst for index in np.flatnonzero(policy.weights)))
    worst = evaluation_setup.worst_in(in_use, adapter.deterministic)
    report = Report.of(
        played,
        evaluation_setup.reader.names,
        evaluator.confidence_bounds,
        worst,
        tuple(reports),
        adapter.deterministic,
        evaluator.identical,
    )

    observations, tags = reservoir.table()
    result = policy.with_members(members, policy.weights)
    result.setup = replace(
        evaluation_setup.as_setup(),
        worst=result.setup.worst,
        lengths=widened(policy.setup.lengths, played.lengths),
    )
    result.report = replace(
        report,
        sample=ObservationSample(policy.batched(observations), None if adapter.masks is None else tags),
    )
    return result


def evaluate(
    policy: Any,
    env: AnyEnv,
    episodes: int = 1000,
    cost_limits: CostLimits | None = None,
    seed: int | None = None,
    *,
    cost_key: CostKey | None = None,
    cost_discount: float | None = None,
    deterministic: bool = False,
    max_cost: PerCost | None = None,
    progress_bar: bool = True,
) -> Report:
    """Test a policy against the limits on fresh, independent episodes.

    :param policy: An `OutputPolicy`, an SB3 model, or anything else with SB3's `predict`.
    :param env: A Gymnasium env, a Gymnasium vector env or an SB3 VecEnv. It is reset, so do not pass one that
        is in mid-training.
    :param episodes: How many to play.
    :param cost_limits: One for each cost, by name or in the env's order. They default to the env's, and then
        to the policy's. A `LimitWarning` says so if those two differ.
    :param seed: Seeds the env, the policy and the global generators, which are put back afterwards.
    :param cost_key: The key of `info` that holds the costs, or several keys. By default, the one of training.
    :param cost_discount: The discount of the sums that the limits are on. By default, the policy's.
    :param deterministic: Whether to take the most likely action. By default actions are sampled, as in training.
    :param max_cost: The most that one episode can cost, or under a lower limit the least. With it the bounds hold for
        any distribution of costs. An episode past it is an error, in this test or on the policy's record.
    :param progress_bar: Whether a long test shows its progress.
    :return: The estimates, their bounds and the verdict.
    """
    check_episodes(episodes)
    if not hasattr(policy, "predict"):
        raise TypeError(f"policy must have SB3's predict method, but it is a {type(policy).__name__}")
    setup = setup_of(policy)
    if cost_discount is not None:
        setup = replace(setup, cost_discount=float(cost_discount))
    if not 0 < setup.cost_discount <= 1:
        raise ValueError(f"cost_discount must be above 0 and at most 1, not {setup.cost_discount}")
    env = as_vec_env(env)
    evaluation_setup = EvaluationSetup(env, setup, cost_limits, cost_key, max_cost)
    evaluator = Evaluator(env, evaluation_setup, seed)
    evaluation_setup.warn_if_too_few(episodes, evaluator.error)
    with Display("evaluating", episodes, quiet=not progress_bar, delayed=True) as evaluator.display:
        if isinstance(policy, OutputPolicy):
            report = with_report(policy, evaluator, episodes, deterministic).report
            assert report is not None
            return report
        played = evaluator.test(ModelAdapter(policy, deterministic), np.zeros(episodes, int))
    return Report.of(
        played,
        evaluation_setup.reader.names,
        evaluator.confidence_bounds,
        deterministic=deterministic,
        identical=evaluator.identical,
    )
