"""Every claim of `solve` is checked here, whichever method answered: optimal, infeasible or unbounded."""

from typing import NamedTuple, NoReturn

import numpy as np

from safe_acrobot.agents.exact.tabular.chains import ROUNDING
from safe_acrobot.agents.exact.tabular.endings import Endless
from safe_acrobot.agents.exact.tabular.forbidden import ordinary_size
from safe_acrobot.agents.exact.tabular.model import Model
from safe_acrobot.agents.exact.tabular.solution import ConvergenceError, InfeasibleError, Progress, Solution

# With no epsilon: the gap as a fraction of the rewards, and a violation as a fraction of its limit.
RELATIVE = 1e-6
TOUCHING = RELATIVE / 2  # of a limit's size: this close, it counts as met
EVALUATION = 1e-9  # of what a policy spends and gets back: the rounding in a sum of costs of both signs
MOST_ROUNDING = 1e-4  # of an ordinary return: rounding that is larger excuses no gap


class Answer(NamedTuple):
    solution: Solution
    is_proven: bool  # whether it is as good as was asked


class Proof:
    """Weak duality: at any multipliers, the best Lagrangian value is at least the optimum."""

    def __init__(self, model: Model, epsilon: float | None, progress: Progress | None = None) -> None:
        self.model = model
        self.epsilon = epsilon
        self.upper_bound = np.inf
        self.multipliers = np.zeros(len(model.limits))
        self.history: list[tuple[int, float, float]] = []
        self.planner = model.planner()
        self._progress = progress
        self._rounding = 0.0
        self._most_rounding = MOST_ROUNDING * ordinary_size(model.rewards) * model.horizon

    def bound(
        self, multipliers: np.ndarray, tolerance: float, to_beat: float = np.inf, floor: float = -np.inf
    ) -> None:
        """Find the dual function, of rewards that are raised to `floor`. The lowest so far is kept as `upper_bound`."""
        model = self.model
        rewards = np.maximum(model.priced(model.rewards, multipliers), floor)
        rounding = ROUNDING * float(multipliers @ np.abs(model.limits))
        bound = self.planner.solve(rewards, tolerance, to_beat) + float(multipliers @ model.limits) + rounding
        if bound < self.upper_bound:
            self.upper_bound = bound
            self.multipliers = multipliers.copy()
            self._rounding = self.planner.rounding + rounding

    def allowed_gap(self, earnings: float) -> float:
        """`earnings` is the policy's discounted sum of |reward|."""
        return self.epsilon or RELATIVE * earnings + min(4 * self._rounding, self._most_rounding)

    def errors(self, value: float, costs: np.ndarray) -> tuple[float, float]:
        """The gap and the violation."""
        return max(self.upper_bound - value, 0.0), float(np.maximum(costs - self.model.limits, 0).sum())

    def note(self, iteration: int, gap: float, violation: float) -> None:
        self.history.append((iteration, gap, violation))
        if self._progress:
            self._progress(iteration, gap, violation)

    def _is_within(self, occupancy: np.ndarray) -> bool:
        model = self.model
        excess = model.totals(occupancy)[1] - model.limits
        if self.epsilon:
            return bool(np.maximum(excess, 0).sum() <= self.epsilon)
        # A limit of 0 has no size, and that of its costs may be set by huge ones.
        least = np.abs(model.costs).min((1, 2), initial=np.inf, where=model.costs != 0)
        sizes = np.where(model.limits == 0, np.minimum(model.sizes, least), np.abs(model.limits))
        return bool((excess <= RELATIVE * sizes + EVALUATION * model.totals(occupancy, gross=True)[1]).all())

    def judge(self, policy: np.ndarray, iterations: int, inner: int, method: str) -> Answer:
        """Evaluate a policy afresh, and compare it with the bound. Raises `Endless` if its episodes may never end."""
        model = self.model
        occupancy, error = model.evaluate(policy)
        value, costs = model.totals(occupancy)
        earnings, spending = model.totals(occupancy, gross=True)
        gap, violation = self.errors(value, costs)
        gap += error * earnings + model.loop_rounding * float(earnings + self.multipliers @ spending)
        is_proven = (
            error <= RELATIVE
            and gap <= self.allowed_gap(earnings)
            and self._is_within(occupancy)
            and not (policy * ~model.allowed).any()
        )
        multipliers = np.zeros(len(model.problem.limits))
        multipliers[model.limited] = self.multipliers
        occupancy = occupancy.swapaxes(-1, -2).copy()
        solution = Solution(
            policy=policy.swapaxes(-1, -2).copy(),
            value=value,
            costs=np.tensordot(model.problem.costs, occupancy.reshape(-1, *occupancy.shape[-2:]).sum(0), 2),
            multipliers=multipliers,
            gap=gap,
            violation=violation,
            iterations=iterations,
            inner_iterations=inner,
            history=np.array(
                [*(row for row in self.history if row[0] < iterations), (iterations, gap, violation)]
            ),
            method=method,
            occupancy=occupancy,
        )
        return Answer(solution, bool(is_proven))

    def most_slack(self, weights: np.ndarray, to_beat: float = np.inf) -> float:
        """No policy leaves more under the limits, as a weighted sum. Raises `InfeasibleError` if that is below 0."""
        model = self.model
        spare = float(weights @ model.limits)
        most = self.planner.solve(model.priced(0.0, weights), TOUCHING / 100, to_beat - spare) + spare
        if most < -TOUCHING:
            raise self._infeasible(weights, most)
        return most

    def _infeasible(self, weights: np.ndarray, slack: float) -> InfeasibleError:
        model = self.model
        problem = model.problem
        policy = "policy that ends its episodes" if model.loop_rounding else "policy"
        if not problem.usable().all():
            policy += " without a forbidden action"
        alone = {}
        for k, (index, limit) in enumerate(zip(model.limited, model.limits, strict=True)):
            only = np.eye(len(model.limits))[k]
            least = -self.planner.solve(model.priced(0.0, only), TOUCHING / 100 * model.sizes[k])
            if least > limit + TOUCHING * model.sizes[k]:
                alone[int(index)] = (
                    f"limits[{index}] is {limit:.7g} but no {policy} costs less than {least + 0.0:.7g}"
                )
        if alone:
            return InfeasibleError(f"the problem is infeasible: {'; '.join(alone.values())}", tuple(alone))
        at_fault = tuple(model.limited[weights > 0].tolist())
        return InfeasibleError(
            f"the problem is infeasible: {' and '.join(f'limits[{k}]' for k in at_fault)} cannot be met together. "
            f"Every {policy} is over one of them by at least {-slack / weights.sum():.3g}",
            at_fault,
        )

    def _enters(self, policy: np.ndarray, loops: np.ndarray) -> bool:
        try:
            occupancy, error = self.model.evaluate(policy)
        except Endless:
            return False
        return bool(error <= RELATIVE and self._is_within(occupancy) and occupancy.sum(0)[loops.any(0)].all())

    def refuse_unbounded(self, policies: list[np.ndarray], loops: np.ndarray) -> NoReturn:
        """One of the `policies` must meet the limits and enter the `loops`, which must earn at no cost."""
        model = self.model
        value, costs = model.totals(loops)
        earnings, spending = model.totals(loops, gross=True)
        is_free = value > EVALUATION * earnings and (costs <= model.loop_rounding * spending).all()
        if is_free and any(self._enters(policy, loops) for policy in policies):
            raise ValueError(
                "the problem has no finite answer: gamma is 1, and a policy can go round a loop for as long as it "
                "likes, earning reward that no limit holds back. Give a horizon or a gamma below 1, or limit the loop"
            )
        raise ConvergenceError(
            "gamma is 1, and a loop seems to earn without limit, but that could not be shown: give a horizon, or a "
            "gamma below 1"
        )
