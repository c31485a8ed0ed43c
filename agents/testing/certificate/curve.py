"""What a limit costs: the best return within each limit, over the snapshots of one run."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import optimize, special

from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.constraints.limits import DEFAULT_EPISODES, CostLimits, Limits
from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.report import charts, wording
from safe_acrobot.agents.report.bounds import CONFIDENCE
from safe_acrobot.agents.settings import unknown_name
from safe_acrobot.agents.storage import PathLike, plain
from safe_acrobot.agents.testing.certificate import runs
from safe_acrobot.agents.testing.certificate.candidates import (
    FIRST_EPISODES,
    Candidates,
    apportion,
    shortlist,
)
from safe_acrobot.agents.testing.display import Display
from safe_acrobot.agents.testing.evaluation.evaluation import checked_budget
from safe_acrobot.agents.testing.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.testing.evaluation.evaluator import Evaluator, OutOfStepsError
from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.cost_vec_env import as_vec_env
from safe_acrobot.wrappers.costs import CostKey

POINTS = 11
STREAM = 2**9  # of the evaluator: no test's
SPARE_STEPS = 0.8  # of a budget of steps is planned for


@dataclass(frozen=True)
class Tradeoff:
    """The return against one limit. Its points are estimates, and none is certified. Print it to read them.

    :param cost: The cost whose limit varies.
    :param quantity: What that limit is on, in words.
    :param limits: In rising order. For a chance constraint they are risks.
    :param returns: The best estimated return of a mixture of the snapshots within each.
    :param lower_returns: The lower end of each return's 95% interval.
    :param upper_returns: The upper end.
    :param lowest_cost: The least that any snapshot had, or under a lower limit the most.
    :param episodes: That were played in all.
    :param test_steps: The simulator's steps in them.
    """

    cost: str
    quantity: str
    limits: np.ndarray
    returns: np.ndarray
    lower_returns: np.ndarray
    upper_returns: np.ndarray
    lowest_cost: float
    episodes: int
    test_steps: int

    def plot(self, path: PathLike) -> None:
        """Draw the curve with its intervals.

        :param path: A .png, .svg or .pdf file.
        """
        charts.save(charts.tradeoff(self), path)

    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON."""
        return dict(plain(self))

    @classmethod
    def restored(cls, values: dict[str, Any]) -> "Tradeoff":
        """The reverse of `to_dict`.

        :param values: What that returned.
        """
        given = [values[each.name] for each in fields(cls)]
        parts: Any = [np.array(value, float) if isinstance(value, list) else value for value in given]
        return cls(*parts)

    def __str__(self) -> str:
        rows = zip(self.limits, self.returns, self.lower_returns, self.upper_returns, strict=True)
        return "\n".join(
            [
                f"The best return within each limit on {self.cost} ({self.quantity}), from {self.episodes:,} episodes:",
                f"{'limit':>10}  {'return':>10}  95% interval",
                *(f"{limit:10.4g}  {best:10.4g}  {low:.4g} to {high:.4g}" for limit, best, low, high in rows),
                f"No snapshot did better than {self.lowest_cost:.4g} on that cost. These are estimates. certify needs "
                "room for its bounds, so at the same limit it earns less.",
            ]
        )


class _Frontier:
    """The best mixtures of some snapshots as the limit on cost `index` varies, and the others stay."""

    def __init__(self, samples: list[Episodes], limits: Limits, index: int) -> None:
        self.returns = np.array([sample.returns.mean() for sample in samples])
        self._covariances = np.array(
            [
                np.cov(each.returns, limits.constraint_values(each.costs)[:, index]) / len(each)
                for each in samples
            ]
        )
        self.values = np.array([limits.constraint_values(sample.costs).mean(0) for sample in samples])
        self._index = index
        self._limits = limits.constraint_limits.copy()
        self._limits[index] = np.inf

    def _solve(self, losses: np.ndarray, limit: float) -> np.ndarray:
        limits = np.where(np.arange(len(self._limits)) == self._index, limit, self._limits)
        finite = np.isfinite(limits)
        sizes = np.abs(self.values[:, finite]).max(0) + 1e-300
        result = optimize.linprog(
            losses / (np.abs(losses).max() or 1.0),
            (self.values[:, finite] / sizes).T,
            limits[finite] / sizes + 1e-9,
            np.ones((1, len(losses))),
            [1],
        )
        if not result.success:
            raise ValueError(
                "no mixture of this run's snapshots meets the other limits, so there is no curve: loosen them in "
                "cost_limits, or train for longer"
            )
        return result.x

    def errors(self, grid: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The returns' standard errors. One in a cost moves a point sideways, which counts by the curve's slope."""
        slopes = np.gradient(weights @ self.returns, grid) if len(grid) > 1 else np.zeros(1)
        factors = np.column_stack([np.ones(len(grid)), -slopes])
        return np.sqrt(np.abs(np.einsum("pm,pi,mij,pj->p", weights**2, factors, self._covariances, factors)))

    def mixtures(self) -> tuple[np.ndarray, np.ndarray]:
        """Limits from the tightest that can be met to where the return stops rising, and the weights for each."""
        costs = self.values[:, self._index]
        low, high = (self._solve(losses, np.inf) @ costs for losses in (costs, -self.returns))
        grid = np.linspace(low, high, POINTS) if high - low > 1e-6 * abs(high) else np.array([low])
        return grid, np.array([self._solve(-self.returns, limit) for limit in grid])


def _index_of(cost: str | None, names: tuple[str, ...]) -> int:
    if cost is None and len(names) > 1:
        raise ValueError(f"say which cost's limit is to vary: cost is one of {', '.join(map(repr, names))}")
    if cost is not None and cost not in names:
        raise ValueError(unknown_name(str(cost), list(names), "cost"))
    return 0 if cost is None else names.index(cost)


def tradeoff(
    policy: OutputPolicy,
    env: AnyEnv,
    cost: str | None = None,
    episodes: int | None = None,
    seed: int | None = None,
    *,
    cost_limits: CostLimits | None = None,
    cost_key: CostKey | None = None,
    deterministic: bool = False,
    max_steps: int | None = None,
    progress_bar: bool = True,
) -> Tradeoff:
    """Estimate the best return within each limit on one cost, over the range that a run's snapshots cover.

    Train with `limit_range` for a wide one.
    Half of the episodes find the best snapshots, and the curve is from the other half, so that luck lifts it little.

    :param policy: The `output_policy` of a callback or of an agent.
    :param env: A Gymnasium env, a Gymnasium vector env or an SB3 VecEnv. It is reset.
    :param cost: The name of the cost whose limit varies. It may be left out if there is only one.
    :param episodes: In all, by default 1,000.
    :param seed: Seeds the env and the policy.
    :param cost_limits: As in `certify`. The other costs are held within theirs.
    :param cost_key: As in `certify`.
    :param deterministic: Whether the snapshots take their most likely actions.
    :param max_steps: The most steps of the simulator. Fewer episodes are played if they would not fit.
    :param progress_bar: Whether a long measurement shows its progress.
    :return: The curve.
    """
    budget = checked_budget(episodes, max_steps)
    if not isinstance(policy, OutputPolicy):
        raise TypeError(f"tradeoff takes an output policy, not a {type(policy).__name__}")
    (policy,) = runs.output_policies(policy, deterministic)
    if cost_key is None and (layout := policy.setup.cost_layout) is not None:
        _index_of(cost, layout.names)
    env = as_vec_env(env)
    setup = EvaluationSetup(env, policy.setup, cost_limits, cost_key, None)
    evaluator = Evaluator(env, setup, seed, STREAM, budget)
    candidates = Candidates(policy, evaluator, 0)

    def play(members: list[Any], share: float) -> list[Episodes]:
        """That share of the episodes and the steps that are left, evenly among as many of `members` as it suits."""
        affordable = SPARE_STEPS * (budget - evaluator.source_steps.total) / candidates.steps_per_episode()
        count = int(share * min((episodes or DEFAULT_EPISODES) - evaluator.played, affordable))
        subset = policy.with_members(members, np.full(len(members), 1 / len(members)))
        candidates.members = shortlist(
            policy if members is policy.members else subset, count // FIRST_EPISODES
        )
        candidates.samples = []
        try:
            if not candidates.members:
                raise OutOfStepsError
            candidates.play(apportion(np.ones(len(candidates.members)), count))
        except OutOfStepsError:
            raise ValueError(
                "too few episodes or max_steps for a curve: give more, or use fewer envs"
            ) from None
        return candidates.samples

    total = max_steps or episodes or DEFAULT_EPISODES
    with Display("measuring", total, quiet=not progress_bar, delayed=True) as evaluator.display:
        samples = play(policy.members, 0.5)
        index = _index_of(cost, setup.reader.names)
        used = _Frontier(samples, setup.limits, index).mixtures()[1].max(0) > 0
        frontier = _Frontier(
            play([candidates.members[i] for i in np.flatnonzero(used)], 1), setup.limits, index
        )
    grid, weights = frontier.mixtures()
    limit = setup.limits.each[index]
    sign = 1 if limit.risk is not None else int(limit.sign)
    returns = weights @ frontier.returns
    reach = special.ndtri((1 + CONFIDENCE) / 2) * frontier.errors(grid, weights)
    columns: Any = np.array([sign * grid + 0.0, returns, returns - reach, returns + reach])[:, ::sign]
    lowest = sign * float(frontier.values[:, index].min())
    name, steps = setup.reader.names[index], evaluator.source_steps.total
    return Tradeoff(name, wording.quantity(limit), *columns, lowest, evaluator.played, steps)  # type: ignore[call-arg]
