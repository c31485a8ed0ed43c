"""Choosing the best policy within the limits, and testing it once on other episodes."""

import secrets
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot.agents.constraints.limits import CostLimits
from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.policy.snapshots.normalizers import GYMNASIUM_NORMALIZER_WARNING
from safe_acrobot.agents.report import LimitWarning, Report
from safe_acrobot.agents.testing.certificate import runs, search
from safe_acrobot.agents.testing.certificate.candidates import BUDGET
from safe_acrobot.agents.testing.display import Display
from safe_acrobot.agents.testing.evaluation.comparison import Scenarios, checked_baselines, compare, named
from safe_acrobot.agents.testing.evaluation.evaluation import checked_budget, planned_episodes, with_report
from safe_acrobot.agents.testing.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.testing.evaluation.evaluator import Evaluator
from safe_acrobot.agents.testing.evaluation.verdict import Size
from safe_acrobot.wrappers.cost_vec_env import as_vec_env
from safe_acrobot.wrappers.costs import CostKey
from safe_acrobot.wrappers.layout import PerCost


def certify(
    policy: OutputPolicy | Sequence[OutputPolicy | BaseAlgorithm],
    env: Scenarios,
    episodes: int | None = None,
    cost_limits: CostLimits | None = None,
    seed: int | None = None,
    *,
    cost_key: CostKey | None = None,
    max_cost: PerCost | None = None,
    single: bool = False,
    deterministic: bool = False,
    max_steps: int | None = None,
    baselines: Mapping[str, Any] | None = None,
    progress_bar: bool = True,
) -> tuple[OutputPolicy, Report]:
    """Select the mixture of the members with the highest return within the limits, then test it once.

    A single member is preferred if it is as good within noise. If nothing meets the limits, the choice is what misses
    them least. The test is of the policy as `load_policy` restores it from a file. Calling this again until it passes
    voids the 95% confidence.

    :param policy: The `output_policy` of a callback or of an agent. Or a list of those and of stock SB3 models, of
        which the best is chosen. They need the same spaces and costs, but may differ in network and normaliser.
    :param env: A Gymnasium env, a Gymnasium vector env or an SB3 VecEnv. It is reset. With a dict of scenarios, the
        choice is made in the first, and the test is in all.
    :param episodes: Of the test: by default 1,000, or 10 / `risk` if that is more. At most twice as many others go
        into the choice. With `max_steps` it is only a second cap.
    :param cost_limits: One for each cost, by name or in the env's order. They default to the env's, and then
        to the policy's. A `LimitWarning` says so if those two differ.
    :param seed: Seeds the env, the policy and the global generators, which are put back afterwards.
    :param cost_key: The key of `info` that holds the costs, or several keys. By default, the one of training.
    :param max_cost: The most that one episode can cost, or under a lower limit the least. With it the bounds hold for
        any distribution of costs. An episode past it is an error, in this test or on the policy's record.
    :param single: Whether to return one network, as `export` and `copy_to` need, in place of a mixture.
    :param deterministic: Whether the policy is to take the most likely action, in the test and afterwards.
    :param max_steps: A budget of the simulator's steps, of which a fifth to a half go into the choice. The test is
        then sequential, as in `evaluate`, which can extend it.
    :param baselines: Other policies by name, which are tested beside the chosen one, as in `evaluate`.
    :param progress_bar: Whether a long test shows its progress.
    :return: The chosen policy, and its report. Trust the policy only if `report.feasible`.
    """
    budget = checked_budget(episodes, max_steps)
    policies = runs.output_policies(policy, deterministic)
    baselines = checked_baselines(baselines)
    envs = list(named(env, "the scenarios").values()) if isinstance(env, Mapping) else [env]
    first_env = as_vec_env(envs[0])
    if len(policies) > 1:
        cost_limits, cost_key = runs.shared_terms(policies, first_env, cost_limits, cost_key)
    evaluators = [
        Evaluator(
            first_env,
            EvaluationSetup(first_env, each.setup, cost_limits, cost_key, max_cost, max_steps is not None),
            seed,
            stream=1 + runs.STREAM * index,
            max_steps=budget if max_steps is None else budget // (len(envs) * (1 + len(baselines))),
        )
        for index, each in enumerate(policies)
    ]
    evaluator = evaluators[0]
    is_one_test = len(policies) == 1 and not baselines and not isinstance(env, Mapping)
    size = planned_episodes(evaluator, episodes, warn=is_one_test)
    if any(each.spec.env_statistics.moments is not None for each in policies):
        warnings.warn(GYMNASIUM_NORMALIZER_WARNING, LimitWarning, stacklevel=2)

    has_choice = len(policies) > 1 or len(policies[0].members) > 1
    total = max_steps or size * (is_one_test + BUDGET * has_choice)
    with Display("certifying", total, quiet=not progress_bar, delayed=True) as evaluator.display:
        if len(policies) == 1:
            chosen = search.select(policies[0], evaluator, size, single).reloaded()
        else:
            chosen = runs.select(policies, evaluators, size, single).reloaded()
        if is_one_test:
            chosen = with_report(chosen, evaluator, Size(size))
            assert chosen.report is not None
            return chosen, chosen.report

    # The baselines start from the test's seed, which must not be the one that the choice began with.
    spent = sum(each.source_steps.total for each in evaluators)
    report, tested = compare(
        chosen,
        env,
        baselines,
        None if max_steps is None else int(budget - spent),
        episodes=episodes,
        cost_limits=cost_limits,
        seed=secrets.randbits(31) if seed is None else int(np.random.default_rng([seed, 0]).integers(2**31)),
        cost_key=cost_key,
        deterministic=deterministic,
        max_cost=max_cost,
        progress_bar=progress_bar,
    )
    assert tested is not None
    tested.report = replace(report, seed=seed, test_steps=(report.test_steps or 0) + spent)
    return tested, tested.report
