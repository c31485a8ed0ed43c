"""The check behind `converged`, which also finishes what AR-CO could not.

A convex function lies above its tangents, so a linear program over tangents bounds the optimum from below.
That needs no smoothness. Where the bound is not yet tight, the program's answer is the next point to try.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from safe_acrobot.agents.exact.convex import shortcuts
from safe_acrobot.agents.exact.convex.functions import Functions, Tangent

RELATIVE = 1e-6  # the tolerance, as a fraction of a function's size
LOOSEST = 1e-4  # the largest absolute tolerance
FINEST = 1e-8  # the smallest relative one, which wins where the two conflict
FLAT = 1e-9  # of a function's changes nearby: the tolerance where its size is 0
BOX = 4  # the bound covers this many times each variable's scale
FAR = 1e18  # times the start: an objective that still falls out here is unbounded
STEPS = 150  # linear programs in all
STEPS_EACH = 15  # more for each variable
IDLE = 10  # the search ends after this many in a row that find no new point
NUDGES = 1e-9, 1e-7, 1e-5, 1e-3  # of the scale: moves off a kink, where differences give no tangent
SQP_VARIABLES = 1000  # SLSQP's matrices are dense


class Plan(NamedTuple):
    x: np.ndarray
    lower_bound: (
        float  # of the objective, or of the weighted violation if the tangents leave no feasible point
    )
    feasible: bool
    multipliers: np.ndarray


class Search:
    """`centre` is the best point so far, and `lower_bound` is under the optimum if the problem is convex."""

    def __init__(self, functions: Functions, x: np.ndarray, multipliers: np.ndarray) -> None:
        self.functions = functions
        self.multipliers = multipliers
        self.lower_bound = -np.inf
        self._rng = np.random.default_rng(0)
        self.method = "arco"
        self.scale, self._changes = functions.scale(x, functions.at(x))
        self.centre = functions.tangent(x, self.scale)
        self._tangents = [self.centre]
        self._restored: Tangent | None = None
        sizes = np.abs(self.centre.values) + np.abs(self.centre.slopes) @ self.scale + self._changes
        self._units = np.where(sizes > 0, sizes, 1.0)
        self._prices = self._units[0] / self._units[1:]

    @property
    def tolerances(self) -> np.ndarray:
        """For the objective's gap, then for each constraint."""
        sizes = np.abs(self.centre.values) + np.abs(self.centre.slopes) @ np.abs(self.centre.x)
        wanted = np.minimum(np.maximum(RELATIVE * sizes, FLAT * self._changes), LOOSEST)
        return np.maximum(np.maximum(wanted, FINEST * sizes), 1e-150)

    def accepts(self, values: np.ndarray, epsilon: float | None = None) -> bool:
        errors = np.append(values[0] - self.lower_bound, np.maximum(values[1:], 0))
        return bool(
            max(errors[0], errors[1:].sum()) <= epsilon if epsilon else (errors <= self.tolerances).all()
        )

    def _merit(self, values: np.ndarray, feasible: bool) -> float:
        if not feasible:
            return float(np.maximum(values[1:], 0) @ (1 / self._units[1:]))
        return float(values[0] + self._prices @ np.maximum(values[1:], 0))

    def _nudged(self, x: np.ndarray, fraction: float) -> np.ndarray:
        return self.functions.inside(x + fraction * self.scale * self._rng.uniform(-1, 1, len(x)))

    def _visit(self, x: np.ndarray) -> None:
        """Add the tangent at `x`, or as near it as the functions are defined and smooth."""
        for _ in range(60):
            if np.isfinite(self.functions.at(x)).all():
                break
            x = (x + self.centre.x) / 2
        else:
            return
        for nudge in 0, *NUDGES:
            near = self._nudged(x, nudge)
            if np.isfinite(self.functions.at(near)).all():
                self._tangents.append(tangent := self.functions.tangent(near, self.scale))
                sizes = self.tolerances + FINEST * np.abs(tangent.slopes) @ self.scale
                if (tangent.slope_errors @ self.scale * BOX <= sizes / 4).all():
                    return

    def _recentre(self, feasible: bool, method: str) -> None:
        best: Tangent = min(self._tangents, key=lambda tangent: self._merit(tangent.values, feasible))
        if best is not self.centre:
            self.centre = best
            self.method = method
            self.scale, self._changes = self.functions.scale(best.x, best.values)

    def _plan(self, fraction: float) -> Plan | None:
        """The best point by the tangents, within this fraction of the box."""
        x = self.centre.x
        values = self.centre.values
        radius = fraction * BOX * self.scale
        units = 1e3 * self.tolerances
        points, heights, slopes, slope_errors = map(np.array, zip(*self._tangents, strict=True))
        # A tangent that passes above the centre shows a function that is not convex. It is moved as far below.
        drops = np.abs(values - heights - np.einsum("tki,ti->tk", slopes, x - points))
        drops += np.einsum("tki,ti->tk", slope_errors, radius + np.abs(x - points))
        rows = slopes * radius / units[:, None]
        levels = (np.append(0, values[1:]) - drops) / units
        usable = np.isfinite(levels)
        owner = np.nonzero(usable)[1]
        rows = rows[usable]
        levels = levels[usable]
        norms = np.maximum(1, np.maximum(np.abs(rows).max(1), np.abs(levels)) / 1e6)
        table = np.hstack([rows, -np.eye(len(values))[owner]]) / norms[:, None]
        box = np.clip((np.array([self.functions.low, self.functions.high]) - x) / radius, -1, 1).T.tolist()
        weights = np.append(0, units[1:] / self._units[1:])
        for slack in 0, 1e-4, None:  # none, a tenth of the tolerance, and any
            feasible = slack is not None
            aim = np.eye(len(values))[0] if feasible else weights / weights.max(initial=1e-300)
            ranges = [*box, (None, None), *[(0, slack)] * (len(values) - 1)]
            result = optimize.linprog(np.append(np.zeros_like(x), aim), table, -levels / norms, bounds=ranges)
            if result.success:
                duals = np.bincount(owner, -result.ineqlin.marginals / norms, len(values)) * units[0] / units
                lower_bound = values[0] + units[0] * result.fun if feasible else result.fun * weights.max()
                return Plan(
                    self.functions.inside(x + radius * result.x[: len(x)]),
                    lower_bound,
                    feasible,
                    np.abs(duals[1:]),
                )
            if result.status != 2:  # only infeasibility leads to the next program
                break
        return None

    def _try_shortcuts(self, feasible: bool, with_sqp: bool) -> bool:
        """Returns whether the centre moved."""
        before = self.centre
        if with_sqp:
            self._visit(shortcuts.sqp(self.functions, before, self.scale, self._changes))
            self._recentre(feasible, "slsqp")
        if (self.centre.values[1:] > self.tolerances[1:]).any() and self.centre is not self._restored:
            self._restored = self.centre
            self._visit(shortcuts.restored(self.functions, self.centre, self.scale))
            self._recentre(feasible, self.method)
        return self.centre is not before

    def _ending(self, plan: Plan) -> str | None:
        """How the search would end, were the plan's box the whole one."""
        (x, values, *_) = self.centre
        tolerances = self.tolerances
        within = (values[1:] <= tolerances[1:]).all()
        if not plan.feasible:
            merit = self._merit(values, feasible=False)
            rounding = FINEST * merit + FLAT * self._changes[1:] @ (1 / self._units[1:])
            return "infeasible" if not within and merit - plan.lower_bound <= rounding else None
        if within and np.abs(x).max() > FAR * max(1, np.abs(self.functions.start).max()):
            return "unbounded"
        return "optimal" if within and values[0] - plan.lower_bound <= tolerances[0] else None

    def run(self) -> str:
        """Returns "optimal", "infeasible", "unbounded" or "unsolved"."""
        fraction = 1.0
        polished = np.zeros_like(self.scale)
        idle = 0
        size = len(self.scale)
        self._visit(self.centre.x)
        for _ in range(STEPS + STEPS_EACH * min(size, 50)):
            if idle > IDLE:
                break
            if (plan := self._plan(fraction)) is None:
                self._visit(self._nudged(self.centre.x, NUDGES[-1]))
                fraction = fraction / 2
                idle = idle + 1
                continue
            if (ending := self._ending(plan)) and fraction == 1:
                if ending == "optimal":
                    self.lower_bound = plan.lower_bound
                    self.multipliers = plan.multipliers
                return ending
            if ending:
                fraction = min(1.0, 10 * fraction)
                continue
            if plan.feasible:
                self._prices = np.maximum(0.9 * self._prices, 2 * plan.multipliers)
            rescaled = np.abs(np.log(polished / self.scale)).max() > 2 and size <= SQP_VARIABLES
            polished = self.scale if rescaled else polished
            if self._try_shortcuts(plan.feasible, rescaled) and (rescaled or fraction == 1):
                continue
            merit = self._merit(self.centre.values, plan.feasible)
            is_repeat = any((plan.x == tangent.x).all() for tangent in self._tangents)
            idle = idle + 1 if is_repeat else 0
            self._visit(plan.x)
            self._recentre(plan.feasible, "cuts")
            gain = merit - self._merit(self.functions.at(plan.x), plan.feasible)
            promised = merit - plan.lower_bound
            fraction = min(1.0, fraction * (3 if gain > promised / 2 else 1 if gain > -promised else 0.5))
        if (plan := self._plan(1.0)) and plan.feasible:
            self.lower_bound = plan.lower_bound
            self.multipliers = plan.multipliers
        return "unsolved"
