"""The functions given to `minimize`: their values, their slopes, and how far those can be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

Function = Callable[[np.ndarray], Any]
ROUNDING = 4e-16
FIRST_STEP = 2e-4  # of a finite difference, as a fraction of its variable's scale
SHRINK = 20  # each further try divides the step by this
TRIES = 5
CENTRED = np.array([0, -0.5, 0, 0.5, 0])
ONE_SIDED = np.array([-1.5, 2, -0.5, 0, 0])
LEAST_STEP = (
    1e-8,
    1e-2,
)  # of the variable itself, so that its rounding is small beside the step, up to this of its scale
PROBES = -1e-2, -1e-4, 1e-4, 1e-2  # fractions of a variable's scale


class Tangent(NamedTuple):
    """Rows are the objective, then the constraints."""

    x: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    slope_errors: np.ndarray  # how far each slope may be out. At a kink that is its whole jump.


def _box(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(bounds, optimize.Bounds):
        pairs = np.array((None, None) if bounds is None else bounds, dtype=float, ndmin=2)
        if pairs.shape not in ((size, 2), (1, 2)):
            raise ValueError(f"bounds must be {size} pairs (low, high), found shape {pairs.shape}")
        bounds = optimize.Bounds(*np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T)
    if np.any(bounds.lb > bounds.ub):
        raise ValueError("bounds has a low end above its high end")
    return bounds.lb + np.zeros(size), bounds.ub + np.zeros(size)


class Functions:
    """Outside their domain, whether they return NaN or a complex number there or raise, every value is infinite.

    `far_steps` are 0, until a function is found to depend on a variable too weakly to show on its scale.
    """

    def __init__(
        self,
        objective: Function,
        constraints: Function,
        x0: Any,
        derivatives: tuple[Function | None, Function | None],
        bounds: Any,
    ) -> None:
        x = np.array(x0, dtype=float, ndmin=1)
        if x.ndim != 1 or not np.isfinite(x).all():
            raise ValueError(f"x0 must be a vector of finite numbers, found {x0!r}")
        self._functions = (objective, constraints)
        self._derivatives = derivatives
        self.low, self.high = _box(bounds, len(x))
        self.bounds = optimize.Bounds(self.low, self.high)
        self.start = self.inside(x)
        self.far_steps = np.zeros(len(x))
        self._check_constraints()
        self.first = self._values(self.start)
        self.differentiated = all(derivatives)
        if not np.isfinite(self.first).all():
            raise ValueError(
                f"the objective and constraints must be finite at x0, found {self.first.tolist()}"
            )
        shapes = x.shape, (len(self.first) - 1, len(x))
        for name, given, shape in zip(("gradient", "jacobian"), derivatives, shapes, strict=True):
            if given and np.atleast_2d(found := given(self.start)).shape != (1, *shape)[-2:]:
                raise ValueError(f"{name} must return shape {shape}, found {np.shape(found)}")

    def _check_constraints(self) -> None:
        found = self._functions[1](self.start.copy())
        if any(
            np.asarray(part).dtype == bool for part in (found if isinstance(found, list | tuple) else [found])
        ):
            raise ValueError(
                "constraints returned True or False, but must return numbers that are at most 0 where they hold: "
                "for x <= 0.5, return x - 0.5"
            )

    def inside(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.low, self.high)

    def _values(self, x: np.ndarray) -> np.ndarray:
        value, rest = (np.ravel(function(x.copy())) for function in self._functions)
        if value.size != 1:
            raise ValueError(f"objective must return one number, found {value.size}")
        values = np.concatenate([value, rest])
        return np.where(values.imag == 0, values.real, np.nan).astype(float)

    def at(self, x: np.ndarray) -> np.ndarray:
        """The objective, then the constraints."""
        try:
            values = self._values(x)
        except Exception:
            values = self.first * np.nan
        return values if np.isfinite(values).all() else np.full(len(values), np.inf)

    def given_slopes(self, x: np.ndarray) -> np.ndarray:
        try:
            return np.vstack([given(x) for given in self._derivatives if given]).astype(float)
        except Exception:
            return np.full((len(self.first), len(x)), np.nan)

    def sides(self, x: np.ndarray, i: int, step: float) -> np.ndarray:
        """The values a step to either side along axis i, shape (2, 1 + n_constraints). A bound shortens the step."""
        ends = np.tile(x, (2, 1))
        ends[:, i] = np.clip(x[i] + np.array([-step, step]), self.low[i], self.high[i])
        return np.array([self.at(end) for end in ends])

    def tangent(self, x: np.ndarray, scale: np.ndarray) -> Tangent:
        values = self.at(x)
        if self.differentiated:
            slopes = self.given_slopes(x)
            return Tangent(
                x, values, np.nan_to_num(slopes, posinf=0, neginf=0), np.where(np.isfinite(slopes), 0, np.inf)
            )
        firsts = np.clip(LEAST_STEP[0] * np.abs(x), FIRST_STEP * scale, LEAST_STEP[1] * scale)
        columns = [self._difference(x, values, i, firsts[i], scale[i]) for i in range(len(x))]
        slopes, slope_errors, steps = (np.array(part).T for part in zip(*columns, strict=True))
        if (
            one_sided := steps != 0
        ).sum() > 1:  # from one side, each axis can miss a kink that a diagonal shows
            near, far = (self.at(x + fraction * steps) - values for fraction in (1, 2))
            missed = np.nan_to_num(np.abs(2 * near - far / 2 - slopes @ steps), nan=np.inf)
            slope_errors[:, one_sided] += missed[:, None] / np.abs(steps[one_sided]) / one_sided.sum()
        return Tangent(x, values, slopes, slope_errors)

    def _difference(
        self, x: np.ndarray, values: np.ndarray, i: int, step: float, scale: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Slopes along one axis, their errors, and the step if it was to one side only."""
        step = min(step, (self.high[i] - self.low[i]) / 8)
        best = np.zeros_like(values), np.full(len(values), np.inf if step else 0.0), 0.0
        if not step:
            return best
        first_step = step
        falls = np.zeros(len(values), bool)  # which functions are known to be lower somewhere along the axis
        flat = falls.copy()
        for attempt in range(TRIES):
            seen, side = self._stencil(x, values, i, step)
            if np.isfinite(seen).all():
                slopes, noise, curvature_error = _slopes(seen, values, x[i], side, step)
                falls |= seen.min(0) < values
                flat = np.ptp(seen, axis=0) == 0 if attempt == 0 else flat
                better = (curvature_error + noise < best[1]) & ~(falls & (np.ptp(seen, axis=0) == 0))
                best = (
                    np.where(better, slopes, best[0]),
                    np.where(better, curvature_error + noise, best[1]),
                    side * step,
                )
                if (best[1] <= SHRINK * noise).all():
                    break
            step /= SHRINK

        # A convex function that is flat at x is nowhere lower. If it is, the flatness was rounding, as in float32.
        step = min(max(scale, self.far_steps[i]) / 8, (self.high[i] - self.low[i]) / 8)
        flat |= (np.abs(best[0]) <= best[1]) & bool(self.far_steps[i])
        while flat.any() and step > first_step:
            seen, side = self._stencil(x, values, i, step)
            if np.isfinite(seen).all():
                flat &= (seen.min(0) < values) | (bool(self.far_steps[i]) & (np.ptp(seen, axis=0) == 0))
                slopes, noise, curvature_error = _slopes(seen, values, x[i], side, step)
                better = flat & ((curvature_error + noise < best[1]) | ~falls)
                best = (
                    np.where(better, slopes, best[0]),
                    np.where(better, curvature_error + noise, best[1]),
                    best[2],
                )
                falls |= flat
            step /= SHRINK
        return best

    def _stencil(self, x: np.ndarray, values: np.ndarray, i: int, step: float) -> tuple[np.ndarray, int]:
        """The values at five points along axis i, and the side of `x` that they lie on: 0 for both."""
        side = 1 if x[i] - 2 * step < self.low[i] else -1 if x[i] + 2 * step > self.high[i] else 0
        offsets = side * np.arange(5) if side else np.arange(-2, 3)
        axis = np.arange(len(x)) == i
        return np.array([self.at(x + k * step * axis) if k else values for k in offsets]), side

    def lowest_nearby(self, x: np.ndarray, scale: np.ndarray, slack: np.ndarray) -> float:
        """The least objective at some points close to `x` where no constraint is over its `slack`. It uses no slope."""
        moves = [fraction * axis for fraction in PROBES for axis in np.diag(scale)]
        values = np.array([self.at(self.inside(x + move)) for move in moves])
        return float(values[(values[:, 1:] <= slack).all(1), 0].min(initial=np.inf))


def _slopes(
    seen: np.ndarray, values: np.ndarray, position: float, side: int, step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a stencil: each function's slope, and how far rounding and bending may put it out."""
    slopes = (side * ONE_SIDED if side else CENTRED) @ (seen - values) / step
    noise = ROUNDING * (np.abs(seen).max(0) + np.abs(slopes * position)) / step
    curvature_error = np.abs(np.diff(seen, 3, axis=0)).max(0) / step
    return slopes, noise, curvature_error
