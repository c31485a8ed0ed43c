"""One test of one policy: its episodes, their checks, the record and the report."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safe_acrobot.agents.constraints.limits import snapped
from safe_acrobot.agents.constraints.record import WorstEpisodes
from safe_acrobot.agents.report import Report
from safe_acrobot.agents.report.bounds import ConfidenceBounds
from safe_acrobot.agents.report.evidence import Evidence
from safe_acrobot.agents.testing.evaluation import independence
from safe_acrobot.agents.testing.evaluation.adapters import PolicyAdapter
from safe_acrobot.agents.testing.evaluation.evaluator import Evaluator, Played, StepCallback
from safe_acrobot.agents.testing.evaluation.independence import Endpoints
from safe_acrobot.agents.testing.evaluation.plans import FixedPlan, Plan, SequentialPlan


class Size(NamedTuple):
    """Of a test. One that is not sequential plays the `most` episodes."""

    most: int
    fewest: int = 1
    earlier: Evidence | None = None  # what it extends


class Verdict(NamedTuple):
    report: Report
    evidence: Evidence
    played: Played | None  # by this call, with any that ended too late to count


def _check_episodes(
    evaluator: Evaluator, adapter: PolicyAdapter, evidence: Evidence, endpoints: Endpoints
) -> bool:
    """Raise unless the episodes are independent. `endpoints` are of the latest. Returns whether all were identical."""
    everything = Endpoints(evidence.envs, evidence.checksums[:, :1], evidence.checksums[:, 1:])
    # In a fixed test each member plays its episodes in one run, and otherwise they are drawn at random.
    groups = evidence.members * (not evaluator.evaluation_setup.sequential)
    rows = np.arange(len(groups))
    latest = rows[len(rows) - len(endpoints.envs) :]
    if evaluator.evaluation_setup.sequential:
        # Each env's last episode spans the end of the test, so tends to be long.
        rows = np.delete(rows, len(rows) - 1 - np.unique(evidence.envs[::-1], return_index=True)[1])
    fresh = np.isin(latest, rows)
    checks = [(latest[fresh], endpoints.of(fresh))] + [(rows, everything.of(rows))] * (evidence.calls > 1)
    for checked, seen in checks:
        if evaluator.observations_drift:
            seen = Endpoints(seen.envs, seen.first[:, :0], seen.last[:, :0])
        if len(checked):
            independence.check_independent(evidence.episodes[checked], seen, groups[checked])
    # A native batch cannot be given a seed for each episode. Its envs may also differ by design.
    if len(latest) and not evaluator.gets_new_seeds and independence.each_env_keeps_its_start(endpoints):
        starts = independence.summaries(evaluator.first_observations(adapter), evaluator.env.num_envs)
        if (starts[endpoints.envs] != endpoints.first).any():
            raise ValueError(
                f"each env replays the same start until it gets another seed, {independence.WAY_OUT}"
            )
    return independence.are_identical(evidence.episodes, everything)


def decide(
    evaluator: Evaluator,
    adapter: PolicyAdapter,
    probabilities: np.ndarray,
    own: WorstEpisodes,
    size: Size,
    on_step: StepCallback | None = None,
) -> Verdict:
    """Test a policy on episodes that nothing has seen. The caller puts them on record.

    :param evaluator: It has the env, the limits and the budget.
    :param adapter: The policy.
    :param probabilities: Of its members.
    :param own: The worst episodes that they have had.
    :param size: Of the test.
    :param on_step: Sees each step.
    """
    setup = evaluator.evaluation_setup
    earlier = size.earlier

    def judge(lowest: np.ndarray, highest: np.ndarray) -> tuple[ConfidenceBounds, np.ndarray]:
        signed = setup.limits.signs * np.array([lowest, highest])
        worst = np.maximum(setup.worst_that_counts(own, adapter.deterministic, signed.min(0)), signed.max(0))
        if earlier is not None:
            worst = np.maximum(worst, earlier.worst)
            evaluator.note_worst((setup.limits.signs * earlier.episodes.costs).max(0))
        return evaluator.confidence_bounds, snapped(worst, setup.limits.constraint_limits)

    plan: Plan
    if setup.sequential:
        longest = (setup.setup.lengths or (0, 0))[1]
        plan = SequentialPlan(probabilities, evaluator.rng, judge, (size.fewest, size.most), longest, earlier)
    else:
        counts = evaluator.rng.multinomial(size.most, probabilities)
        plan = FixedPlan(np.repeat(np.arange(len(counts)), counts), evaluator.env.num_envs, evaluator.rng)
    played = evaluator.run(adapter, plan, on_step)
    cut = int(isinstance(plan, SequentialPlan) and plan.was_cut)
    if (played is None or not plan.count) and (earlier is None or not evaluator.is_settled):
        raise ValueError(
            f"max_steps={evaluator.max_steps:,} is too few for an episode in each of the {evaluator.env.num_envs} "
            "envs, which step together: give more, or use fewer envs"
        )

    if played is None:
        assert earlier is not None
        evidence = replace(earlier, cut=earlier.cut + cut, calls=earlier.calls + 1)
        endpoints = Endpoints(np.zeros(0, int), np.zeros((0, 1)), np.zeros((0, 1)))
    else:
        endpoints = played.endpoints.of(slice(plan.count))
        checksums = np.column_stack([endpoints.first[:, 0], endpoints.last[:, 0]])
        worst = judge(played.episodes.costs.min(0), played.episodes.costs.max(0))[1]
        table = played.episodes.table[: plan.count]
        evidence = Evidence(table, played.members[: plan.count], endpoints.envs, checksums, worst, cut)
        evidence = evidence if earlier is None else earlier.followed_by(evidence)
    is_identical = _check_episodes(evaluator, adapter, evidence, endpoints)

    episodes = evidence.episodes
    bounds, worst = judge(episodes.costs.min(0), episodes.costs.max(0))
    # An episode that this call cut short matters only to later ones, since this one stops before it.
    report = Report.of(
        episodes, setup.reader.names, bounds, np.maximum(worst, evidence.worst), evidence.cut - cut
    )
    steps_needed = None
    if report.episodes_needed is not None:
        more = report.episodes_needed - (len(episodes) if setup.sequential else 0)
        rounds = math.ceil(more / evaluator.env.num_envs) * evaluator.env.num_envs
        steps_needed = math.ceil(rounds * report.mean_length * evaluator.source_steps.most)
    successes = np.zeros(0) if played is None else played.successes[: plan.count]
    targets = dict(zip(report.cost_names, setup.limits.constraint_limits.tolist(), strict=True))
    report = replace(
        report,
        limits={
            name: replace(part, was_binding=setup.setup.binding.get(name) == targets[name])
            for name, part in report.limits.items()
        },
        env=setup.ceilings.env.text,
        seed=evaluator.seed,
        success_rate=float(np.nan_to_num(successes).mean()) if np.isfinite(successes).any() else None,
        deterministic=adapter.deterministic,
        identical=is_identical,
        test_steps=evaluator.source_steps.total,
        steps_needed=steps_needed,
    )
    return Verdict(report, evidence, played)
