"""Linear systems in one policy's Markov chain, each by the method that has proved cheapest on the problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg as dense
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph, linalg

ROUNDING = 1e-15
DIRECT_STATES = 300  # up to here a chain is factorised as a dense one
WHOLE_FACTORS = 20_000  # states. Past it the factors of a sparse chain are capped, in case they fill in,
FILL = 25  # at this many times its entries
PATIENCE = 60  # Krylov iterations, after which factors are tried
LARGE_PATIENCE = 400  # the same, for a chain whose factors are capped
CHEAP_FACTORS = 300  # Krylov iterations' worth of work: such factors are used from then on
RESTARTS = 6
WIDEST_BAND = 80  # states to either side of the diagonal. Past it, sparse factors are quicker.

Solver = Callable[[np.ndarray, bool], np.ndarray]


class Band:
    """An order of the states in which every move is short, as in a queue or a grid. LAPACK factorises that quickly."""

    def __init__(self, order: np.ndarray, width: int) -> None:
        self.order = order
        self.places = np.argsort(order)
        self.width = width

    @classmethod
    def of(cls, rows: Any) -> "Band | None":
        """For the transitions of all the actions, (A*S, S)."""
        size = rows.shape[1]
        if not sparse.issparse(rows) or size > WHOLE_FACTORS * WIDEST_BAND:
            return None
        sources = np.repeat(np.arange(rows.shape[0]) % size, np.diff(rows.indptr))
        order = np.arange(size)
        width = int(np.abs(sources - rows.indices).max(initial=0))
        if width > WIDEST_BAND and size <= WHOLE_FACTORS:
            graph = sparse.csr_array((np.ones(len(sources)), (sources, rows.indices)), (size, size))
            order = csgraph.reverse_cuthill_mckee(graph)
            places = np.argsort(order)
            width = int(np.abs(places[sources] - places[rows.indices]).max())
        return cls(order, width) if width <= WIDEST_BAND * min(1, WHOLE_FACTORS / size) else None

    def factorised(self, matrix: Any) -> Solver:
        """Of I - `matrix`, transposed so that no row needs to be swapped."""
        width = self.width
        bands = np.zeros((len(self.order), 3 * width + 1))
        sources = np.repeat(self.places, np.diff(matrix.indptr))
        bands.ravel()[3 * width * sources + 2 * width + self.places[matrix.indices]] = -matrix.data
        bands[:, 2 * width] += 1
        factors, pivots, _ = lapack.dgbtrf(bands.T, width, width, overwrite_ab=True)
        return lambda source, back: lapack.dgbtrs(
            factors, width, width, source[self.order], pivots, trans=not back
        )[0][self.places]


@dataclass
class SolverChoice:
    """A chain that mixes fast suits a Krylov method. One that mixes slowly is thin, and has small factors."""

    direct: bool = False
    patience: int = PATIENCE
    band: Band | None = None


class Chain:
    """`matrix` is γP, (S, S). `gamma` is the sum of each of its rows, or 1 where episodes end."""

    def __init__(self, matrix: Any, gamma: float, horizon: float, solver_choice: SolverChoice) -> None:
        self.matrix = matrix
        self.gamma = gamma
        self.horizon = horizon
        self.solver_choice = solver_choice
        self.size = matrix.shape[0]
        self._factors = None
        self._whole = (
            self.size <= WHOLE_FACTORS or not sparse.issparse(matrix) or solver_choice.band is not None
        )

    def values(self, rewards: np.ndarray, guess: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        """V = rewards + γ P V, to within `tolerance` in each state."""
        return self._solve(rewards, guess, tolerance, back=False)

    def visits(self, start: np.ndarray, guess: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        """The discounted visits to each state, with a summed error within `tolerance`."""
        return np.maximum(self._solve(start, guess, tolerance, back=True), 0)

    def _factorised(self) -> Solver:
        if self.solver_choice.band:
            return self.solver_choice.band.factorised(self.matrix)
        if not sparse.issparse(self.matrix) or self.size <= DIRECT_STATES:
            self.solver_choice.direct = True
            factors = dense.lu_factor(np.eye(self.size) - self.matrix, check_finite=False)
            return lambda source, back: dense.lu_solve(factors, source, int(back), check_finite=False)
        # The diagonal dominates, so no row needs to be swapped.
        system = (sparse.eye_array(self.size, format="csr") - self.matrix).T
        options: dict[str, Any] = {"diag_pivot_thresh": 0.0, "panel_size": 2, "relax": 2}
        if self._whole:
            lu = linalg.splu(system, **options)
        else:
            lu = linalg.spilu(system, drop_tol=1e-12, fill_factor=FILL, **options)
        work = (lu.nnz / self.size / 2 + 30) * lu.nnz / (2 * self.matrix.nnz + 10 * self.size)
        self.solver_choice.direct = work < CHEAP_FACTORS
        self.solver_choice.patience = max(PATIENCE, int(work))
        return lambda source, back: lu.solve(source, "N" if back else "T")

    def _solve(self, source: np.ndarray, x: np.ndarray, tolerance: float, back: bool) -> np.ndarray:
        small = self.size <= DIRECT_STATES or self.solver_choice.band
        if self._factors is None and not (small or self.solver_choice.direct):
            patience = max(self.solver_choice.patience, PATIENCE if self._whole else LARGE_PATIENCE)
            x, solved = self._krylov(source, x, tolerance, back, patience)
            if solved:
                return x
        factors: Solver = self._factors or self._factorised()
        self._factors = factors  # type: ignore[assignment]
        if self._whole:
            return factors(source, back)
        return self._krylov(source, x, tolerance, back, LARGE_PATIENCE, factors)[0]

    def _krylov(
        self,
        source: np.ndarray,
        x: np.ndarray,
        tolerance: float,
        back: bool,
        patience: int,
        factors: Solver | None = None,
    ) -> tuple[np.ndarray, bool]:
        matrix, order = (self.matrix.T, 1) if back else (self.matrix, np.inf)
        # A constant's error fades as γ^t, the slowest of all. That part is solved for apart, in closed form.
        lift = self.gamma if self.gamma < 1 and factors is None else 0.0
        shape = self.size, self.size
        system = linalg.LinearOperator(
            shape, lambda v: v - matrix @ v + lift / self.size * v.sum(), dtype=float
        )
        helper = factors and linalg.LinearOperator(shape, lambda v: factors(v, back), dtype=float)
        residual = source - x + matrix @ x
        for _ in range(RESTARTS):
            error = np.linalg.norm(residual, order)
            target = max(tolerance / self.horizon, 10 * ROUNDING * float(np.linalg.norm(x, order)), 1e-300)
            if error <= target:
                return x, True
            wanted = residual / error + back * lift / (1 - lift) * residual.mean() / error
            accuracy = (
                max(0.3 * target / error, 1e-13) * np.linalg.norm(residual / error) / np.linalg.norm(wanted)
            )
            with np.errstate(all="ignore"):
                step, unfinished = linalg.bicgstab(
                    system, wanted, rtol=max(accuracy, 1e-14), maxiter=patience, M=helper
                )
                moved = x + error * (step + (not back) * lift / (1 - lift) * step.mean())
                after = source - moved + matrix @ moved
            if not np.linalg.norm(after, order) < error:  # it can break down, as on a deterministic chain
                break
            x = moved
            residual = after
            if unfinished > 0 and factors is None:
                break
        return x, bool(np.linalg.norm(residual, order) <= 10 * target)
