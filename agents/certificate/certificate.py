"""Choosing the best policy within the limits, and testing it once on other episodes."""

import warnings

from safe_acrobot.agents.certificate import search
from safe_acrobot.agents.certificate.candidates import BUDGET
from safe_acrobot.agents.display import Display
from safe_acrobot.agents.evaluation.evaluation import (
    checked_budget,
    planned_episodes,
    with_record,
    with_report,
)
from safe_acrobot.agents.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.evaluation.evaluator import Evaluator
from safe_acrobot.agents.evaluation.verdict import Size
from safe_acrobot.agents.limits import CostLimits
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.report import LimitWarning, Report
from safe_acrobot.agents.snapshots.normalizers import GYMNASIUM_NORMALIZER_WARNING
from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.cost_vec_env import as_vec_env
from safe_acrobot.wrappers.costs import CostKey, PerCost


def certify(
    policy: OutputPolicy,
    env: AnyEnv,
    episodes: int | None = None,
    cost_limits: CostLimits | None = None,
    seed: int | None = None,
    *,
    cost_key: CostKey | None = None,
    max_cost: PerCost | None = None,
    single: bool = False,
    deterministic: bool = False,
    max_steps: int | None = None,
    progress_bar: bool = True,
) -> tuple[OutputPolicy, Report]:
    """Select the mixture of the members with the highest return within the limits, then test it once.

    A single member is preferred if it is as good within noise. If nothing meets the limits, the choice is what misses
    them least. The test is of the policy as `load_policy` restores it from a file. Calling this again until it passes
    voids the 95% confidence.

    :param policy: The `output_policy` of a callback or of `ARCPO`.
    :param env: A Gymnasium env, a Gymnasium vector env or an SB3 VecEnv. It is reset.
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
    :param max_steps: A budget of the simulator's steps, of which about a fifth go into the choice. The test is then
        sequential, as in `evaluate`, which can extend it.
    :param progress_bar: Whether a long test shows its progress.
    :return: The chosen policy, and its report. Trust the policy only if `report.feasible`.
    """
    budget = checked_budget(episodes, max_steps)
    if not isinstance(policy, OutputPolicy):
        raise TypeError(f"certify takes an output policy, not a {type(policy).__name__}; evaluate takes any")
    env = as_vec_env(env)
    evaluation_setup = EvaluationSetup(
        env, policy.setup, cost_limits, cost_key, max_cost, max_steps is not None
    )
    evaluator = Evaluator(env, evaluation_setup, seed, max_steps=budget)
    episodes = planned_episodes(evaluator, episodes)
    if policy.spec.env_statistics.moments is not None:
        warnings.warn(GYMNASIUM_NORMALIZER_WARNING, LimitWarning, stacklevel=2)
    policy = policy.with_members(
        [with_record(member, policy.setup.record) for member in policy.members], policy.weights
    )
    policy.deterministic |= bool(deterministic)

    total = max_steps or episodes * (1 + BUDGET if len(policy.members) > 1 else 1)
    with Display("certifying", total, quiet=not progress_bar, delayed=True) as evaluator.display:
        chosen = search.select(policy, evaluator, episodes, single)
        policy = with_report(chosen.reloaded(), evaluator, Size(episodes))
    assert policy.report is not None
    return policy, policy.report
