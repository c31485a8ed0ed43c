"""`minimize` beside SLSQP, each with its defaults, on textbook convex problems."""

import time
import warnings
from typing import Any

import numpy as np
import tables
from scipy import optimize

from exact.convex_problems import PROBLEMS, Convex
from safe_acrobot.agents.exact import minimize
from safe_acrobot.scripts.comparison import as_text

CLOSE = 1e-4  # of the optimum, and of a constraint's size


def ours(problem: Convex) -> tuple[np.ndarray, bool]:
    result = minimize(problem.objective, problem.constraints, problem.start, bounds=problem.bounds)
    return result.x, result.converged


def slsqp(problem: Convex) -> tuple[np.ndarray, bool]:
    rule = {"type": "ineq", "fun": lambda x: -np.asarray(problem.constraints(x))}
    bounds: Any = problem.bounds
    if bounds is not None:
        bounds = np.broadcast_to(np.array(bounds, float), (len(problem.start), 2))
        bounds = optimize.Bounds(bounds[:, 0], np.nan_to_num(bounds[:, 1], nan=np.inf))
    try:
        result = optimize.minimize(
            problem.objective, problem.start, method="SLSQP", bounds=bounds, constraints=rule
        )
    except ValueError:  # it left the functions' domain
        return np.array(problem.start, float), False
    return result.x, result.success


def is_optimal(problem: Convex, x: np.ndarray) -> bool:
    near = np.array([np.ravel(problem.constraints(share * x)) for share in (1 - CLOSE, 1, 1 + CLOSE)])
    return bool(abs(problem.objective(x) / problem.optimum - 1) <= CLOSE and (near.min(0) <= 0).all())


def summary() -> str:
    lines = []
    for solver in "minimize", "SLSQP":
        rows = [row for row in tables.read("convex") if row["solver"] == solver]
        line = {
            "solver": solver,
            "solved": f"{sum(row['claimed'] and row['optimal'] for row in rows)} of {len(rows)}",
        }
        false = sum(row["claimed"] and not row["optimal"] for row in rows)
        lines.append(
            line | {"falsely converged": false, "median seconds": np.median([r["seconds"] for r in rows])}
        )
    return as_text(lines, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for name, problem in PROBLEMS.items():
        for solver, method in ("minimize", ours), ("SLSQP", slsqp):
            began = time.perf_counter()
            x, claimed = method(problem)
            row = {"problem": name, "solver": solver, "seconds": time.perf_counter() - began}
            rows.append(row | {"claimed": bool(claimed), "optimal": is_optimal(problem, x)})
    tables.write("convex", rows, 3)
    print(summary())
