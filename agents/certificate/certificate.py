"""Choosing the best policy within the limits, and testing it once on other episodes."""

from typing import Any

import numpy as np

from safe_acrobot.agents.certificate import search
from safe_acrobot.agents.certificate.distil import blend
from safe_acrobot.agents.certificate.survey import BUDGET, Survey
from safe_acrobot.agents.display import Display
from safe_acrobot.agents.evaluation.arena import Arena
from safe_acrobot.agents.evaluation.evaluation import check_episodes, tested
from safe_acrobot.agents.limits import CostLimits
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.report import Report
from safe_acrobot.wrappers.costs import CostKey, PerCost


def certify(
    policy: OutputPolicy,
    env: Any,
    episodes: int = 1000,
    cost_limits: CostLimits | None = None,
    seed: int | None = None,
    *,
    cost_key: CostKey | None = None,
    max_cost: PerCost | None = None,
    single: bool = False,
    deterministic: bool = False,
    progress_bar: bool = True,
) -> tuple[OutputPolicy, Report]:
    """Re-weight the members for the highest return within the limits, then test that policy once.

    At most `2 * episodes` episodes go into the choice, and `episodes` others into the report. If nothing meets
    the limits, the choice is what misses least. Calling this again until it passes voids the 95%.
    `single` returns one network, and `deterministic` a greedy policy. The rest is as in `evaluate`.
    """
    check_episodes(episodes)
    if not isinstance(policy, OutputPolicy):
        raise TypeError(f"certify takes an output policy, not a {type(policy).__name__}; evaluate takes any")
    arena = Arena(env, policy, cost_limits, seed, cost_key, max_cost, policy.cost_discount)
    arena.warn_if_too_few(episodes)
    policy = policy.with_members(policy.members, policy.weights)
    policy.deterministic |= bool(deterministic)
    policy.cost_limits, policy.cost_key = arena.given, arena.cost_key

    total = episodes * (1 + BUDGET * (len(policy.members) > 1))
    with Display("certifying", total, quiet=not progress_bar, patient=True) as arena.display:
        survey = Survey(policy, arena, episodes, search.SINGLE_FIRST if single else search.MIXTURE_FIRST)
        if len(survey.members) == 1:
            weights = np.ones(1)
        elif single:
            weights = search.best_single(survey, blend(policy.members, policy.chances))
        else:
            weights = search.best_mixture(survey)
        policy = tested(policy.with_members(survey.members, weights).reweighted(weights), arena, episodes)
    assert policy.report is not None
    return policy, policy.report
