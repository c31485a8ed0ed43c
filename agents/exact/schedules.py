"""Ways to drive Algorithm 2's dual update on an exact problem. The tabular solver and AR-CO share them."""

import numpy as np

from safe_acrobot.agents.constraints.duals import AcceleratedDual, Parameters, paper_weight


def unmet(multipliers: np.ndarray, excess: np.ndarray, units: np.ndarray) -> float:
    """How far the multipliers are from optimal, in reward: 0 when no limit is broken and none slack is priced."""
    return float(np.sum(np.where(excess > 0, (multipliers + units) * excess, -multipliers * excess)))


class Fixed(AcceleratedDual):
    """The same parameters in every round, as in the theorems."""

    def __init__(self, size: int, parameters: Parameters) -> None:
        super().__init__(size, lambda _: parameters)


class Subgradient(AcceleratedDual):
    """Algorithm 1: projected gradient steps, and an output that weights every round alike."""

    def __init__(self, size: int, step_size: float | np.ndarray) -> None:
        super().__init__(size, lambda _: Parameters(self.step_size))
        self.step_size = step_size

    def update(self, excess: np.ndarray) -> float:
        super().update(excess)
        return 1 / (self.round - 1)


class Adaptive(AcceleratedDual):
    """α = q = 2 / (t + 1) and η = t / 2L, with L measured between search points, and restarts in place of μ.

    `units` are the multipliers' natural sizes and `ranges` the excesses'.
    """

    def __init__(self, units: np.ndarray, ranges: np.ndarray) -> None:
        super().__init__(len(units), self._parameters)
        self.units = units
        self._metric = units / ranges
        self.curvature = 0.5
        self._last: np.ndarray | None = None
        self._output_excess = np.zeros(len(units))

    def _parameters(self, t: int) -> Parameters:
        weight = paper_weight(t, horizon=t + 1)
        return Parameters(self._metric * t / (2 * self.curvature), weight, weight)

    def restart(self, at: np.ndarray) -> None:
        super().restart(at)
        self._last = None

    def update(self, excess: np.ndarray) -> float:
        search = self.multipliers
        if self._last is not None and (move := search - self._last).any():
            turn = np.where(move != 0, excess - self.excess, 0.0)
            seen = np.sqrt((turn**2 @ self._metric) / (move**2 @ (1 / self._metric)))
            too_curved = seen > 2 * self.curvature
            self.curvature = max(seen, self.curvature / (2 if seen < self.curvature / 20 else 1.2), 1e-12)
            overtaken = unmet(search, excess, self.units) < unmet(search, self._output_excess, self.units) / 4
            if too_curved or overtaken or excess @ move < 0:
                self.restart(search)
        self._last = search
        share = super().update(excess)
        self._output_excess += share * (excess - self._output_excess)
        return share
