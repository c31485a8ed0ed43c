"""Textbook convex problems. Each optimum is in closed form, or comes from a linear program."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special


class Convex(NamedTuple):
    objective: Callable[[np.ndarray], Any]
    constraints: Callable[[np.ndarray], Any]
    start: Any
    optimum: float
    bounds: Any = None

    def in_units(
        self, objective: float, constraints: Any, x: Any, origin: Any = 0.0, level: float = 0.0
    ) -> "Convex":
        """Each variable is moved by its `origin`, and the objective by `level`, before they are multiplied."""
        size = len(self.start)
        pairs = np.broadcast_to(
            np.array((None, None) if self.bounds is None else self.bounds, float), (size, 2)
        )

        def restored(z: np.ndarray) -> np.ndarray:
            """Rounding must not take a point on a bound past it."""
            return np.fmin(np.fmax(z / x - origin, pairs[:, 0]), pairs[:, 1])

        return Convex(
            lambda z: objective * (self.objective(restored(z)) + level),
            lambda z: constraints * np.ravel(self.constraints(restored(z))),
            x * (np.asarray(self.start, float) + origin),
            objective * (self.optimum + level),
            None if self.bounds is None else (x * (pairs.T + origin)).T,
        )


_rng = np.random.default_rng(0)
A = _rng.normal(size=(20, 5))
B = _rng.normal(size=20)
C = _rng.normal(size=30)
NOISE = np.array([0.2, 0.5, 1.5])
POSITIVE = [(0, None)]


def _fit(errors: np.ndarray) -> float:
    """The least sum of error variables, where `errors` says which of them covers each residual."""
    table = np.block([[A, -errors], [-A, -errors]])
    costs = [0] * 5 + [1] * errors.shape[1]
    return float(optimize.linprog(costs, table, np.r_[B, -B], bounds=(None, None)).fun)


def _rosen_suzuki(x: np.ndarray) -> list[float]:
    squares = x**2
    return [
        squares.sum() + x @ [1, -1, 1, -1] - 8,
        squares @ [1, 2, 1, 2] - x[0] - x[3] - 10,
        squares @ [2, 1, 1, 0] + x @ [2, -1, 0, -1] - 5,
    ]


PLANT = Convex(
    lambda x: -x @ [3, 5], lambda x: [x[0] - 4, 2 * x[1] - 12, x @ [3, 2] - 18], [0, 0], -36, POSITIVE
)
PROJECTION = Convex(lambda x: np.sum((x - [2, 1]) ** 2), lambda x: x.sum() - 1, [0, 0], 2)
PROBLEMS = {
    "projection on a half-plane": PROJECTION,
    "the same, in millionths": PROJECTION.in_units(1e-6, 1e-6, 1e-6),
    "linear program": PLANT,
    "the same, in millions": PLANT.in_units(1e6, 1e6, 1e6),
    "linear over a ball, 30 variables": Convex(lambda x: C @ x, lambda x: x @ x - 1, 0 * C, -math.hypot(*C)),
    "least norm, with an equality": Convex(
        lambda x: x @ x, lambda x: [C @ x - 1, 1 - C @ x], 0 * C, 1 / float(C @ C)
    ),
    "Rosen and Suzuki": Convex(
        lambda x: x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7], _rosen_suzuki, [0] * 4, -44
    ),
    "Hock and Schittkowski 21": Convex(
        lambda x: x**2 @ [0.01, 1] - 100, lambda x: 10 - x @ [10, -1], [-1, -1], -99.96, [(2, 50), (-50, 50)]
    ),
    "flat quartic": Convex(lambda x: np.sum((x - 1) ** 4) + 1, lambda x: x.sum() - 10, [5, -3, 0], 1),
    "log utility": Convex(
        lambda x: -np.log(x).sum(), lambda x: x @ [1, 2, 3] - 1, [1] * 3, math.log(162), POSITIVE
    ),
    "the same, with no bounds": Convex(
        lambda x: -sum(map(math.log, x)), lambda x: x @ [1, 2, 3] - 1, [1] * 3, math.log(162)
    ),
    "water filling": Convex(
        lambda x: -np.log(NOISE + x).sum(), lambda x: x.sum() - 1, [0] * 3, -math.log(0.85**2 * 1.5), POSITIVE
    ),
    "maximum entropy": Convex(
        lambda x: x @ np.log(x), lambda x: [x.sum() - 1, 1 - x.sum()], [0.1, 0.2, 0.3, 0.9], -math.log(4)
    ),
    "square-root utility": Convex(
        lambda x: -np.sqrt(x).sum(), lambda x: x @ [1, 4] - 5, [1, 1], -2.5, POSITIVE
    ),
    "log-sum-exp": Convex(special.logsumexp, lambda x: 3 - x.sum(), [4, 0, -2], 1 + math.log(3)),
    "reciprocals": Convex(lambda x: (1 / x) @ [1, 4, 9], lambda x: x.sum() - 2, [1] * 3, 18, POSITIVE),
    "minimax fit": Convex(
        lambda x: np.abs(A @ x - B).max(), lambda x: x @ x - 100, [0] * 5, _fit(np.ones((20, 1)))
    ),
    "least absolute deviations": Convex(
        lambda x: np.abs(A @ x - B).sum(), lambda x: x @ x - 100, [0] * 5, _fit(np.eye(20))
    ),
    "linear over a diamond": Convex(
        lambda x: C[:6] @ x, lambda x: np.abs(x).sum() - 1, [0] * 6, -abs(C[:6]).max()
    ),
    "Charalambous and Bandler 3": Convex(
        lambda x: max(x[0] ** 4 + x[1] ** 2, np.sum((2 - x) ** 2), 2 * np.exp(x[1] - x[0])),
        lambda x: x.sum() - 10,
        [2, 2],
        2,
    ),
}
