"""The check behind `converged`, which also finishes what AR-CO could not.

A convex function lies above its tangents, so a linear program over tangents bounds the optimum from below.
That needs no smoothness. Where the bound is not yet tight, the program's answer is the next point to try.
The program has a box, but a claim counts only if the tangents behind it add up to a flat plane, which holds everywhere.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from safe_acrobot.agents.exact.convex import claims, shortcuts
from safe_acrobot.agents.exact.convex.functions import Functions, Tangent
from safe_acrobot.agents.exact.convex.units import FINEST, Units, units_at

BOX = 2  # the search starts within this many times each variable's scale
LEAST_BOX = 0.01  # of that: in a smaller box, errors in the slopes would not show
FAR = 1e9  # times the first scale: out here, the objective may be unbounded
AROUND = 1e-3  # of the scale: tangents this far to each side close a smooth optimum in
NEARLY = 1e3  # tolerances: a gap under this is worth those tangents
CANCELLED = 1e-12  # of the slopes in a sum: what is left of them is rounding
STEPS = 150  # linear programs in all
STEPS_EACH = 15  # more for each variable
IDLE = 10  # the search ends after this many in a row that find no new point
NUDGES = 1e-9, 1e-7, 1e-5, 1e-3  # of the scale: moves off a kink, where differences give no tangent
PRECISE = {"dual_feasibility_tolerance": 1e-10}
SQP_AGAIN = 5, 15, 45  # steps
SQP_VARIABLES = 1000  # SLSQP's matrices are dense


class Plan(NamedTuple):
    x: np.ndarray
    lower_bound: (
        float  # of the objective, or of the weighted violation if the tangents leave no feasible point
    )
    feasible: bool
    multipliers: np.ndarray
    tilted: np.ndarray  # the variables along which the bound may fall further, outside the box


class Search:
    """`centre` is the best point so far, and `lower_bound` is under the optimum if the problem is convex."""

    def __init__(self, functions: Functions, x: np.ndarray, multipliers: np.ndarray, first: Units) -> None:
        self.functions = functions
        self.multipliers = multipliers
        self.lower_bound = -np.inf
        self._rng = np.random.default_rng(0)
        self.method = "arco"
        self._first_scale = first.scale
        self.scale, self._changes, self.tolerances = self._local = units_at(functions, x, first)
        self._stretch = np.ones(len(x))  # of the box
        self._surrounded = np.full(
            len(x), np.inf
        )  # for each variable, where tangents were last taken to both sides
        self.centre = functions.tangent(x, self.scale)
        self._tangents = [self.centre]
        self._restored: Tangent | None = None
        sizes = np.abs(self.centre.values) + np.abs(self.centre.slopes) @ self.scale + self._changes
        self._units = np.where(sizes > 0, sizes, 1.0)
        self._prices = self._units[0] / self._units[1:] * len(x) ** 0.5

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
            self._stretch[:] = 1
            self.scale, self._changes, self.tolerances = self._local = units_at(
                self.functions, best.x, self._local
            )

    def _plan(self, fraction: float) -> Plan | None:
        """The best point by the tangents, within this fraction of the box."""
        x = self.centre.x
        values = self.centre.values
        radius = fraction * BOX * self.scale * self._stretch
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
        errors = (slope_errors * radius / units[:, None])[usable]
        levels = levels[usable]
        norms = np.maximum(1, np.maximum(np.abs(rows).max(1), np.abs(levels)) / 1e6)
        table = np.hstack([rows, -np.eye(len(values))[owner]]) / norms[:, None]
        room = (np.array([self.functions.low, self.functions.high]) - x) / radius
        box = np.clip(room, -1, 1).T.tolist()
        weights = np.append(0, units[1:] / self._units[1:])
        for slack in 0, 1e-4, None:  # none, a tenth of the tolerance, and any
            feasible = slack is not None
            aim = np.eye(len(values))[0] if feasible else weights / weights.max(initial=1e-300)
            if (
                not feasible
            ):  # HiGHS drops tiny entries, which would make a steep tangent of the objective a constraint
                table[owner == 0] = levels[owner == 0] = 0
            ranges = [*box, (None, None), *[(0, slack)] * (len(values) - 1)]
            result = optimize.linprog(
                np.append(np.zeros_like(x), aim), table, -levels / norms, bounds=ranges, options=PRECISE
            )
            if result.success:
                shares = np.abs(result.ineqlin.marginals) / norms
                duals = np.bincount(owner, shares, len(values)) * units[0] / units
                tilt = shares @ rows
                rounding = np.minimum(shares @ errors, 1e-4) + CANCELLED * shares @ np.abs(rows)
                beyond = np.where(tilt > 0, -room[0], room[1]) - 1  # from the box to the user's bound
                lower_bound = values[0] + units[0] * result.fun if feasible else result.fun * weights.max()
                return Plan(
                    self.functions.inside(x + radius * result.x[: len(x)]),
                    lower_bound,
                    feasible,
                    duals[1:],
                    (np.abs(tilt) > rounding) & (np.abs(tilt) * beyond > 1e-5 / len(x)),
                )
            if result.status != 2:  # only infeasibility leads to the next program
                break
        return None

    def _try_shortcuts(self, feasible: bool, with_sqp: bool) -> bool:
        """Returns whether the centre moved."""
        before = self.centre
        if with_sqp:
            self._visit(
                shortcuts.sqp(
                    self.functions, before, self._local, lambda values: self._merit(values, feasible)
                )
            )
            self._recentre(feasible, "slsqp")
        if (self.centre.values[1:] > self.tolerances[1:]).any() and self.centre is not self._restored:
            self._restored = self.centre
            self._prices[self.centre.values[1:] > 0] *= 2
            self._visit(shortcuts.restored(self.functions, self.centre, self.scale))
            self._recentre(feasible, self.method)
        return self.centre is not before

    def _ending(self, plan: Plan) -> str | None:
        """How the search would end, were the plan's box the whole space."""
        values = self.centre.values
        within = (values[1:] <= self.tolerances[1:]).all()
        if not plan.feasible:
            merit = self._merit(values, feasible=False)
            return "infeasible" if not within and merit - plan.lower_bound <= 1e-3 * merit else None
        return "optimal" if within and values[0] - plan.lower_bound <= self.tolerances[0] else None

    def _is_close(self, plan: Plan) -> bool:
        errors = np.append(self.centre.values[0] - plan.lower_bound, NEARLY * self.centre.values[1:])
        return plan.feasible and bool((errors <= NEARLY * self.tolerances).all())

    def _is_unbounded(self) -> bool:
        x, values, *_ = self.centre
        return bool(
            (np.abs(x - self.functions.start) > FAR * self._first_scale).any()
            and (values[1:] <= self.tolerances[1:]).all()
            and claims.keeps_falling(self.functions, x, self._first_scale, self.tolerances)
        )

    def _surround(self, plan: Plan) -> bool:
        """Add tangents on both sides of the centre, where the bound is tilted. Returns whether any is new."""
        x = self.centre.x
        fresh = plan.tilted & (np.abs(self._surrounded - x) > AROUND * self.scale / 2)
        self._surrounded[fresh] = x[fresh]
        for move in np.diag(AROUND * self.scale)[fresh]:
            self._visit(self.functions.inside(x - move))
            self._visit(self.functions.inside(x + move))
        return bool(fresh.any())

    def _is_all_seen(self) -> bool:
        """Whether no function falls where it showed no slope. If one does, slopes are taken with longer steps."""
        functions = self.functions
        steps = claims.hidden_fall(functions, self.centre, self.scale, self.tolerances) * self.scale
        if (steps <= functions.far_steps).all():
            return True
        functions.far_steps = np.maximum(functions.far_steps, steps)
        self.centre = functions.tangent(self.centre.x, self.scale)
        self._tangents = [self.centre]
        self._surrounded[:] = np.inf
        return False

    def run(self) -> str:
        """Returns "optimal", "infeasible", "unbounded" or "unsolved"."""
        fraction = 1.0
        polished = np.zeros_like(self.scale)
        idle = 0
        size = len(self.scale)
        self._visit(self.centre.x)
        for step in range(STEPS + STEPS_EACH * min(size, 50)):
            if idle > IDLE:
                break
            if (plan := self._plan(fraction)) is None:
                self._visit(self._nudged(self.centre.x, NUDGES[-1]))
                fraction = fraction / 2
                idle = idle + 1
                continue
            if self._is_unbounded():
                return "unbounded"
            ending = self._ending(plan)
            if ending and fraction >= LEAST_BOX and not plan.tilted.any():
                if not self._is_all_seen():
                    continue
                if ending == "optimal":
                    self.lower_bound = plan.lower_bound
                    self.multipliers = plan.multipliers
                return ending
            if fraction >= LEAST_BOX and (ending or self._is_close(plan)) and self._surround(plan):
                continue
            if ending:
                self._stretch[plan.tilted & (fraction >= 1)] *= 10
                fraction = max(fraction, min(1.0, 10 * fraction))
                continue
            if plan.feasible:
                self._prices = np.maximum(0.9 * self._prices, 2 * plan.multipliers)
            is_due = np.abs(np.log(polished / self.scale)).max() > 2 or step in SQP_AGAIN
            rescaled = is_due and size <= SQP_VARIABLES
            polished = self.scale if rescaled else polished
            if self._try_shortcuts(plan.feasible, rescaled) and (rescaled or fraction >= 1):
                continue
            merit = self._merit(self.centre.values, plan.feasible)
            is_repeat = any((plan.x == tangent.x).all() for tangent in self._tangents)
            idle = idle + 1 if is_repeat else 0
            self._visit(plan.x)
            self._recentre(plan.feasible, "cuts")
            gain = merit - self._merit(self.functions.at(plan.x), plan.feasible)
            promised = merit - plan.lower_bound
            is_poor = gain <= (0 if self._is_close(plan) and fraction > 2 * LEAST_BOX else -promised)
            if gain > promised / 2:
                fraction = min(3 * fraction, max(fraction, FAR if plan.tilted.any() else 1.0))
            elif is_poor or fraction > 1:
                fraction = min(fraction / 2, max(1.0, fraction / 10))
        if (plan := self._plan(1.0)) and plan.feasible:
            self.lower_bound = -np.inf if plan.tilted.any() else plan.lower_bound
            self.multipliers = plan.multipliers
        return "unsolved"
