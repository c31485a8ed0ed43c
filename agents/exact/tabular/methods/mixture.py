"""The best mixture of the policies found so far: a linear program with a row for each limit, and one more.

It is solved again after each new policy, in a pivot or two from the last basis. A call to HiGHS starts afresh,
and would take longer than all the rest of a small problem.
"""

import numpy as np

GAIN = 1e-13  # a reduced cost below this relative size is rounding
PIVOT = 1e-11  # and so is a pivot below this one
PIVOTS = 200  # for each row: it cannot cycle for longer


class Unbounded(ArithmeticError):
    """Adding these `weights` of loops raises the value, and no cost."""

    def __init__(self, weights: np.ndarray) -> None:
        super().__init__()
        self.weights = weights


class Mixture:
    """Its variables are the slack that all the limits share, each limit's further slack, and the policies' weights.

    An excess is a cost less its limit, in units of the limit's size.
    """

    def __init__(self, value: float, excess: np.ndarray) -> None:
        count = len(excess)
        self._count = count
        self._table = np.vstack([np.column_stack([np.ones(count), np.eye(count)]), np.zeros(count + 1)])
        self._values = np.zeros(count + 1)
        self._totals = np.append(np.zeros(count), 1.0)
        self._basis = np.delete(np.arange(count + 2), 1 + excess.argmax() if count else 0)
        self.add(value, excess)

    def add(self, value: float, excess: np.ndarray, is_loop: bool = False) -> None:
        """The weights of the policies sum to 1, and that of a loop is free."""
        self._table = np.column_stack([self._table, np.append(excess, not is_loop)])
        self._values = np.append(self._values, value)

    @property
    def basic(self) -> list[int]:
        """The policies and loops that may have weight."""
        return [int(index) - 1 - self._count for index in self._basis if index > self._count]

    def revalue(self, values: dict[int, float], prices: np.ndarray) -> None:
        """Only these policies stay. Their `values` have the costs at these `prices` in them, so slack loses as much."""
        self._values[:] = -np.inf
        self._values[: 1 + self._count] = -np.append(prices.sum(), prices)
        self._values[[1 + self._count + index for index in values]] = list(values.values())

    @property
    def weights(self) -> np.ndarray:
        weights = np.maximum(self._variables()[1 + self._count :], 0)
        return weights / (weights @ self._table[-1, 1 + self._count :])

    def _variables(self) -> np.ndarray:
        variables = np.zeros(len(self._values))
        variables[self._basis] = np.linalg.solve(self._table[:, self._basis], self._totals)
        return variables

    def largest_slack(self) -> tuple[float, np.ndarray]:
        """The shared slack, which is negative if some limit is broken, and the limits' weights in it."""
        return self._maximise((np.arange(len(self._values)) == 0).astype(float), free=True)

    def allow(self, excess: float) -> None:
        """Raise every limit by this much."""
        self._totals[:-1] = excess

    def most_value(self) -> tuple[float, np.ndarray]:
        """The value and the multipliers. The shared slack must have come to 0 or more."""
        return self._maximise(self._values, free=False)

    def _maximise(self, gains: np.ndarray, free: bool) -> tuple[float, np.ndarray]:
        table = self._table
        basis = self._basis
        for _ in range(PIVOTS * len(basis)):
            square = table[:, basis]
            levels = np.linalg.solve(square, self._totals)
            prices = np.linalg.solve(square.T, gains[basis])
            reduced = gains - prices @ table - GAIN * (np.abs(gains) + np.abs(prices) @ np.abs(table))
            reduced[basis] = 0
            if reduced[entering := reduced.argmax()] <= 0:
                break
            falls = np.linalg.solve(square, table[:, entering])
            # A slack is as large as the excesses are, and a weight is at most 1.
            sizes = np.abs(falls) * np.abs(square).max(0)
            moves = np.where(sizes > PIVOT * sizes.max(), -falls, 0)
            blocking = np.flatnonzero((moves < 0) & ((basis > 0) | (not free)))
            if not len(blocking) and gains[entering] + gains[basis] @ moves <= 0:
                gains = np.where(np.arange(len(gains)) == entering, -np.inf, gains)  # its gain was rounding
                continue
            if not len(blocking) and not free:
                direction = np.zeros(len(gains))
                direction[[*basis, entering]] = *moves, 1
                raise Unbounded(direction[1 + self._count :])
            if not len(blocking):  # loops give any slack that is wanted
                basis[(basis == 0) & (levels < 0)] = entering
                return max(0.0, float(prices @ self._totals)), np.zeros(self._count)
            ratios = np.maximum(levels[blocking], 0) / falls[blocking]
            basis[blocking[np.lexsort([-sizes[blocking], ratios])[0]]] = entering
        least = gains[1 : 1 + self._count]  # a limit with slack has exactly this price
        has_slack = np.isin(np.arange(1, 1 + self._count), basis)
        return float(prices @ self._totals), np.where(has_slack, least, np.maximum(prices[:-1], least))
