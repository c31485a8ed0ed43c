"""`evaluate`: a test in one env or in several scenarios, beside any baselines."""

import math
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from scipy import stats

from safe_acrobot.agents.constraints.limits import CostLimits
from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.report import Report
from safe_acrobot.agents.report.bounds import CONFIDENCE
from safe_acrobot.agents.testing.evaluation.evaluation import checked_budget, evaluate_in_one_env
from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.costs import CostKey
from safe_acrobot.wrappers.layout import PerCost

Scenarios = AnyEnv | Mapping[str, AnyEnv]


def named(given: Any, what: str) -> dict[str, Any]:
    if (
        not isinstance(given, Mapping)
        or not given
        or not all(isinstance(name, str) and name for name in given)
    ):
        raise ValueError(f"{what} must be a dict with at least one entry, and a name for each key")
    return dict(given)


def checked_baselines(baselines: Mapping[str, Any] | None) -> dict[str, Any]:
    checked = named(baselines, "baselines") if baselines is not None and baselines != {} else {}
    for name, baseline in checked.items():
        if not hasattr(baseline, "predict"):
            raise TypeError(
                f"the baseline {name!r} needs SB3's predict method: it is a {type(baseline).__name__}"
            )
    return checked


@dataclass
class Budget:
    """Steps that some tests share. What one leaves goes to the later ones."""

    steps: int | None
    tests: int
    spent: int = 0

    def share(self) -> int | None:
        return None if self.steps is None else max(1, (self.steps - self.spent) // self.tests)

    def spend(self, report: Report) -> None:
        self.spent += report.test_steps or 0
        self.tests -= 1


def _with_difference(baseline: Report, report: Report) -> Report:
    """Welch's interval. The seeds are shared, so if anything it is too wide."""
    difference = report.mean_return - baseline.mean_return
    freedom = max(1, min(report.episodes, baseline.episodes) - 1)
    reach = stats.t.ppf((1 + CONFIDENCE) / 2, freedom) * math.hypot(
        report.return_error, baseline.return_error
    )
    return replace(
        baseline, return_difference=(difference, float(difference - reach), float(difference + reach))
    )


def compare(
    policy: Any, env: Scenarios, baselines: dict[str, Any], max_steps: int | None, **arguments: Any
) -> tuple[Report, OutputPolicy | None]:
    """The report, and an output policy with the record of its test. `arguments` are those of `evaluate_in_one_env`."""
    envs: Any = named(env, "the scenarios") if isinstance(env, Mapping) else {None: env}
    extended = arguments.pop("extend", None)
    earlier: Any = {None: extended}
    if isinstance(extended, Report) and (extended.scenarios or None not in envs):
        earlier = extended.scenarios or earlier
        if earlier.keys() != envs.keys():
            raise ValueError(
                f"a test can be extended only with the same scenarios: it had {list(extended.scenarios)}"
            )
    if baselines and arguments["seed"] is None:
        arguments["seed"] = secrets.randbits(31)
    budget = Budget(max_steps, len(envs) * (1 + len(baselines)))
    reports, tested = {}, None
    for name, scenario in envs.items():
        spent = budget.spent
        report, tested, terms = evaluate_in_one_env(
            tested or policy, scenario, budget.share(), name, earlier.get(name), **arguments
        )
        budget.spend(report)
        others = dict(earlier[name].baselines) if earlier.get(name) else {}
        for title, baseline in baselines.items():
            found = evaluate_in_one_env(
                baseline, scenario, budget.share(), name, None, **arguments | terms, warn=False
            )[0]
            others[title] = replace(found, sample=None, evidence=None)
            budget.spend(found)
        others = {title: _with_difference(other, report) for title, other in others.items()}
        reports[name] = replace(report, baselines=others, test_steps=budget.spent - spent)
    report = reports[None] if None in reports else Report.of_scenarios(reports)
    if tested is not None:
        tested.report = report
    return report, tested


def evaluate(
    policy: Any,
    env: Scenarios,
    episodes: int | None = None,
    cost_limits: CostLimits | None = None,
    seed: int | None = None,
    *,
    cost_key: CostKey | None = None,
    cost_discount: float | None = None,
    deterministic: bool = False,
    max_cost: PerCost | None = None,
    max_steps: int | None = None,
    extend: Report | None = None,
    baselines: Mapping[str, Any] | None = None,
    progress_bar: bool = True,
) -> Report:
    """Test a policy against the limits on fresh, independent episodes.

    :param policy: An `OutputPolicy`, an SB3 model, or anything else with SB3's `predict`.
    :param env: A Gymnasium env, a Gymnasium vector env or an SB3 VecEnv. It is reset, so do not pass one that
        is in mid-training. A dict of them by name are scenarios, in all of which the limits must be met.
    :param episodes: How many to play. By default 1,000, or 10 / `risk` if that is more. With `max_steps` it is only a
        second cap.
    :param cost_limits: One for each cost, by name or in the env's order. They default to the env's, and then
        to the policy's. A `LimitWarning` says so if those two differ.
    :param seed: Seeds the env, the policy and the global generators, which are put back afterwards.
    :param cost_key: The key of `info` that holds the costs, or several keys. By default, the one of training.
    :param cost_discount: The discount of the sums that the limits are on. By default, the policy's.
    :param deterministic: Whether to take the most likely action. By default actions are sampled, as in training.
    :param max_cost: The most that one episode can cost, or under a lower limit the least. With it the bounds hold for
        any distribution of costs. An episode past it is an error, in this test or on the policy's record.
    :param max_steps: A budget of the simulator's steps. The test is then sequential: it stops as soon as the limits
        are shown to be met, or cannot be within the budget. Scenarios and baselines share it.
    :param extend: The report of a sequential test of the same policy, limits and env. Fresh episodes are added to its
        own, at the same 95% confidence in all. Extend the latest report each time.
    :param baselines: Other policies by name, such as the controller in use today. Each is tested with the same limits
        and seeds, and the report compares the returns.
    :param progress_bar: Whether a long test shows its progress.
    :return: The estimates, their bounds and the verdict.
    """
    checked_budget(episodes, max_steps)
    return compare(
        policy,
        env,
        checked_baselines(baselines),
        max_steps,
        extend=extend,
        episodes=episodes,
        cost_limits=cost_limits,
        seed=seed,
        cost_key=cost_key,
        cost_discount=cost_discount,
        deterministic=deterministic,
        max_cost=max_cost,
        progress_bar=progress_bar,
    )[0]
