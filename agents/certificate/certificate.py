"""Choosing the best mixture of an output policy's members, and confirming it on other episodes."""

from typing import Any

import numpy as np
from scipy import optimize, stats

from safe_acrobot.agents.episodes import Episodes
from safe_acrobot.agents.evaluation.evaluation import Arena, check_episodes
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.report import Report
from safe_acrobot.agents.report.bounds import risk_per_limit
from safe_acrobot.wrappers.costs import CostKey, PerCost

REMEASURES = 6
MEMBER_DOUBT = 1.5  # standard errors added to a member's measured costs
LUCK = 2.0  # standard errors by which the confirmation may come out high and still pass
MISS_PRICE = 1e4  # of a unit of excess, in units of the spread of returns


def best_mixture(returns: np.ndarray, costs: np.ndarray, limits: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The weights of highest return with costs (M, K) within `limits`; failing that, of the least excess."""
    size, count = costs.shape
    result = optimize.linprog(
        np.append((returns.max() - returns) / (np.ptp(returns) or 1.0), np.full(count, MISS_PRICE)),
        A_ub=np.hstack([((costs - limits) / units).T, -np.eye(count)]) if count else None,
        b_ub=np.zeros(count) if count else None,
        A_eq=[np.append(np.ones(size), np.zeros(count))],
        b_eq=[1],
    )
    weights = np.where(result.x[:size] > 1e-6, result.x[:size], 0)
    return weights / weights.sum()


def choose(
    samples: list[Episodes], limits: np.ndarray, worst: np.ndarray, episodes: int, doubt: float
) -> np.ndarray:
    """Weights that leave room for a confirmation on `episodes` episodes. `samples` are each member's."""
    limited = np.flatnonzero(np.isfinite(limits))
    tables = [np.column_stack([sample.returns, sample.costs[:, limited]]) for sample in samples]
    means = np.array([table.mean(0) for table in tables])
    variances = np.array([table.var(0, ddof=1) for table in tables])
    errors = doubt * np.sqrt(variances / [[len(sample)] for sample in samples])
    returns, costs = means[:, 0] - errors[:, 0], means[:, 1:] + errors[:, 1:]
    z, limits, worst = stats.norm.isf(risk_per_limit(limits)) + LUCK, limits[limited], worst[limited]
    units = np.maximum(np.abs(limits), np.abs(costs).mean(0))
    margin = np.zeros(len(limits))
    for _ in range(4):  # the margin depends on the mixture's own spread
        weights = best_mixture(returns, costs, limits - margin, np.where(units > 0, units, 1))
        mean = weights @ means[:, 1:]
        variance = weights @ (variances[:, 1:] + np.square(means[:, 1:] - mean))
        margin = z * np.sqrt(variance / episodes) + 2 * (worst - mean) / episodes
        margin[(limits == 0) & (mean == 0)] = 0
    return weights


def certify(
    policy: OutputPolicy,
    env: Any,
    episodes: int = 1000,
    cost_limits: PerCost | None = None,
    seed: int | None = None,
    *,
    cost_key: CostKey = "cost",
) -> tuple[OutputPolicy, Report]:
    """Re-weight the members for the highest return within the limits, then test that mixture once.

    About `2 * episodes` episodes go into the choice, and `episodes` others into the report. If no mixture
    meets the limits, it is the one that misses least. Calling this again until it passes voids the 95%.
    """
    check_episodes(episodes)
    if not isinstance(policy, OutputPolicy):
        raise TypeError(f"certify takes an output policy, not a {type(policy).__name__}; evaluate takes any")
    arena, size = Arena(env, cost_limits, cost_key, policy.cost_discount, seed), len(policy.members)
    if size > 1:
        samples = [arena.play_member(policy, index, max(4, episodes // (2 * size))) for index in range(size)]

        def worst() -> np.ndarray:
            return np.maximum(Episodes.joined(samples).costs.max(0), policy.worst_of(len(arena.limits)))

        def chosen(doubt: float) -> np.ndarray:
            return choose(samples, arena.limits, worst(), episodes, doubt)

        # Members that look best have often been lucky, so the later episodes go to them.
        for doubt in np.linspace(0, MEMBER_DOUBT, REMEASURES):
            for index, weight in enumerate(chosen(doubt)):
                if weight:
                    count = max(4, round(weight * 1.5 * episodes / REMEASURES))
                    samples[index] = Episodes.joined(
                        [samples[index], arena.play_member(policy, index, count)]
                    )
        policy = policy.reweighted(chosen(MEMBER_DOUBT))
        policy.worst_costs = worst()
    return policy, arena.report(policy, episodes)
