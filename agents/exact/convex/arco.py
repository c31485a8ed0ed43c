"""AR-CO: the same dual update, for min objective(x) subject to constraints(x) <= 0."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from safe_acrobot.agents.constraints.duals import AcceleratedDual, theorem_parameters
from safe_acrobot.agents.exact.convex.functions import Function, Functions
from safe_acrobot.agents.exact.convex.units import RELATIVE, Units
from safe_acrobot.agents.exact.schedules import Adaptive, Fixed, Subgradient, unmet

Inner = Callable[[Function, np.ndarray], np.ndarray]
STAGE_ROUNDS = 150
HUGE = 1e100  # past it, the iterates have run away


class ARCO:
    """After `run`, `x` is the better of the last iterate and the weighted mean. Nothing here proves it optimal."""

    def __init__(
        self, functions: Functions, inner: Inner | None, epsilon: float | None, units: Units
    ) -> None:
        self.functions = functions
        self.inner = inner
        self.x = functions.start
        self._scale = units.scale
        slopes = functions.tangent(self.x, self._scale).slopes
        sizes = np.linalg.norm(slopes * self._scale, axis=1) + np.append(0, np.abs(functions.first[1:]))
        sizes = np.where(sizes > RELATIVE * units.changes, sizes, units.changes)
        self._sizes = np.where(sizes > 0, sizes, 1.0)
        self.epsilon = epsilon or RELATIVE * self._sizes[0]
        # What a unit of each violation counts for, beside a unit of the objective.
        self._weights = np.ones(len(sizes) - 1) if epsilon else self._sizes[0] / self._sizes[1:]
        self.evaluations = 0
        self.iterates = [self.x]
        self._round_weights = [1.0]
        self.multipliers = np.zeros(len(functions.first) - 1)
        self._lower_bound = -np.inf
        self._proximal_weight = 0.0
        self._centre = self.x
        self.iterations = 0
        self._stage_began = 0

    def adaptive(self) -> AcceleratedDual:
        sizes = self._sizes
        # The proximal term plays the entropy's part: it keeps the inner problem bounded and the dual smooth.
        self._proximal_weight = sizes[0]
        return Adaptive(sizes[0] / sizes[1:], sizes[1:])

    def theorem(self, smoothness: float, bound: float) -> AcceleratedDual:
        mu = self.epsilon / (2 * max(1, len(self.multipliers)) * bound * max(1, bound))
        return Fixed(len(self.multipliers), theorem_parameters(smoothness + mu, mu, 2 * bound))

    def pdo(self, step_size: float) -> AcceleratedDual:
        return Subgradient(len(self.multipliers), step_size)

    def _minimizer(self, multipliers: np.ndarray, budget: float) -> np.ndarray:
        """Of the Lagrangian plus the proximal weight / 2 · |x - centre|², with each variable over its scale."""
        functions = self.functions
        weights = np.append(1, multipliers)
        scale, size, origin = self._scale, self._sizes[0], self.x

        def lagrangian(x: np.ndarray) -> float:
            self.evaluations += 1
            value = weights @ functions.at(x) + self._proximal_weight / 2 * np.sum(
                np.square((x - self._centre) / scale)
            )
            return float(value) if np.isfinite(value) else HUGE * size

        def given(z: np.ndarray) -> np.ndarray:
            x = functions.inside(origin + scale * z)
            return (
                weights @ functions.given_slopes(x) * scale
                + self._proximal_weight * (x - self._centre) / scale
            ) / size

        if self.inner is not None:
            return np.asarray(self.inner(lagrangian, self.x.copy()), float).reshape(self.x.shape)
        slope: Any = given if functions.differentiated else "3-point"
        moved = optimize.minimize(
            lambda z: lagrangian(functions.inside(origin + scale * z)) / size,
            np.zeros_like(origin),
            jac=slope,
            bounds=optimize.Bounds((functions.low - origin) / scale, (functions.high - origin) / scale),
            method="L-BFGS-B",
            options={"ftol": 1e-15, "gtol": 1e-11, "maxfun": min(10**6, budget)},
        ).x
        return functions.inside(origin + scale * moved)

    def _kkt_error(self, values: np.ndarray, lower_bound: float) -> float:
        """The largest of the violation, the complementary slackness and the height above the dual's value."""
        violation = np.maximum(values[1:], 0) @ self._weights
        return float(max(violation, np.abs(self.multipliers * values[1:]).sum(), values[0] - lower_bound))

    def run(self, dual: AcceleratedDual, rounds: int, evaluations: float = np.inf) -> bool:
        """Returns whether it stopped by its own rule."""
        mean = np.zeros_like(self.functions.first)
        done = False
        while not done and self.iterations < rounds and self.evaluations < evaluations:
            multipliers = dual.multipliers
            x = self._minimizer(multipliers, evaluations)
            values = self.functions.at(x)
            if not (np.abs(values) < HUGE * self._sizes).all():
                break
            self.x = x
            self.multipliers = multipliers
            self.iterations += 1
            self.iterates.append(x)
            self._round_weights.append(dual.update(values[1:]))
            mean += self._round_weights[-1] * (values - mean)
            self._lower_bound = max(
                -np.inf if self._proximal_weight else self._lower_bound, values[0] + multipliers @ values[1:]
            )
            if not isinstance(dual, Adaptive):
                done = max(mean[0] - self._lower_bound, np.maximum(mean[1:], 0).sum()) <= self.epsilon
            elif (multipliers > 1e12 * dual.units).any():
                break
            else:
                done = self._end_stage(dual, values)
        points, weights = self.output()
        self.x = min(
            (self.x, weights @ points),
            key=lambda x: np.nan_to_num(self._kkt_error(self.functions.at(x), self._lower_bound), nan=np.inf),
        )
        return bool(done)

    def _end_stage(self, dual: Adaptive, values: np.ndarray) -> bool:
        """Move the proximal centre once the multipliers have settled. Returns whether that term is negligible."""
        drift = (
            self._proximal_weight
            * np.linalg.norm((self.x - self._centre) / self._scale)
            * max(1.0, float(np.linalg.norm((self.x - self.functions.start) / self._scale)))
        )
        settled = self._kkt_error(values, values[0]) <= self.epsilon / 2
        if settled and drift <= self.epsilon / 10:
            return True
        # A long stage suggests a problem that is not convex. A stronger proximal term makes it convex.
        stuck = self.iterations - self._stage_began > STAGE_ROUNDS
        if settled or stuck or unmet(self.multipliers, values[1:], dual.units) <= drift / 10:
            if stuck:
                self._proximal_weight *= 10.0
            elif drift > self.epsilon / 10:
                self._proximal_weight *= 1 / 3
            self._centre = self.x
            self._stage_began = self.iterations
            dual.restart(self.multipliers)
        return False

    def output(self) -> tuple[np.ndarray, np.ndarray]:
        """The iterates that the paper's output draws from, and their weights."""
        round_weights = np.array(self._round_weights)
        later_decay = np.cumprod(1 - round_weights[:0:-1])[::-1]
        weights = round_weights * np.append(later_decay, 1)
        return np.array(self.iterates)[weights > 0], weights[weights > 0] / weights.sum()
