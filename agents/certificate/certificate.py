"""Choosing the best policy within the limits, and testing it once on other episodes."""

import warnings
from typing import Any

import numpy as np

from safe_acrobot.agents.certificate import search
from safe_acrobot.agents.certificate.distil import blend
from safe_acrobot.agents.certificate.survey import BUDGET, Survey
from safe_acrobot.agents.display import Display
from safe_acrobot.agents.evaluation.arena import Arena
from safe_acrobot.agents.evaluation.evaluation import check_episodes, tested
from safe_acrobot.agents.evaluation.question import Question
from safe_acrobot.agents.limits import CostLimits
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.output_policy.normalizers import GYMNASIUM_NORMALIZER_WARNING
from safe_acrobot.agents.report import LimitWarning, Report
from safe_acrobot.wrappers.costs import CostKey, PerCost
from safe_acrobot.wrappers.stepper import as_vec_env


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

    If nothing meets the limits, the choice is what misses them least. The test is of the policy as
    `load_policy` restores it from a file. Calling this again until it passes voids the 95% confidence.

    :param policy: The `output_policy` of a callback or of `ARCPO`.
    :param env: A Gymnasium env, a Gymnasium vector env or an SB3 VecEnv. It is reset.
    :param episodes: Of the test. At most twice as many others go into the choice.
    :param cost_limits: One for each cost, by name or in the env's order. They default to the env's, and then
        to the policy's. A `LimitWarning` says so if those two differ.
    :param seed: Seeds the env, the policy and the global generators, which are put back afterwards.
    :param cost_key: The key of `info` that holds the costs, or several keys. By default, the one of training.
    :param max_cost: The most that one episode can cost, or under a floor the least. With it the bounds hold for
        any distribution of costs. An episode past it is an error, in this test or on the policy's record.
    :param single: Whether to return one network, as `export` and `copy_to` need, in place of a mixture.
    :param deterministic: Whether the policy is to take the most likely action, in the test and afterwards.
    :param progress_bar: Whether a long test shows its progress.
    :return: The chosen policy, and its report. Trust the policy only if `report.feasible`.
    """
    check_episodes(episodes)
    if not isinstance(policy, OutputPolicy):
        raise TypeError(f"certify takes an output policy, not a {type(policy).__name__}; evaluate takes any")
    env = as_vec_env(env)
    question = Question(env, policy.setup, cost_limits, cost_key, max_cost)
    arena = Arena(env, question, seed)
    question.warn_if_too_few(episodes, arena.error)
    if policy.blueprint.env_statistics.moments is not None:
        warnings.warn(GYMNASIUM_NORMALIZER_WARNING, LimitWarning, stacklevel=2)
    policy = policy.with_members(policy.members, policy.weights)
    policy.deterministic |= bool(deterministic)

    total = episodes * (1 + BUDGET * (len(policy.members) > 1))
    with Display("certifying", total, quiet=not progress_bar, patient=True) as arena.display:
        survey = Survey(policy, arena, episodes, 1 / (search.PHASES + 1))
        if len(survey.members) == 1:
            weights = np.ones(1)
        elif single:
            weights = search.select_single(survey, blend(policy.members, policy.chances))
        else:
            weights = search.select_mixture(survey)
        chosen = policy.with_members(survey.members, weights).reweighted(weights)
        policy = tested(chosen.reloaded(), arena, episodes)
    assert policy.report is not None
    return policy, policy.report
