"""The twenty convex problems in other units and with other origins, drawn at random. No claim may be false."""

import collections
import warnings
from typing import Any

import numpy as np
import tables

from exact.convex_problems import PROBLEMS
from exact.trials import run
from safe_acrobot.agents.exact import minimize

CLOSE = 1e-4  # of the optimum, and of a constraint's terms


def trial(seed: int) -> dict[str, Any]:
    """The answer is judged in the problem's first units."""
    rng = np.random.default_rng(seed)
    name = list(PROBLEMS)[seed % len(PROBLEMS)]
    problem = PROBLEMS[name]
    size = len(problem.start)
    count = np.size(problem.constraints(np.array(problem.start, float)))
    units = 10 ** rng.uniform(-9, 9, size if rng.random() < 0.7 else 1)
    length = {"the same, in millionths": 1e-6, "the same, in millions": 1e6}.get(name, 1)
    origin = length * rng.choice([0, 0, 1, 1e2, 1e4]) * rng.normal(size=size)
    level = problem.optimum * rng.choice([0, 0, -1, 10, -1e3])
    stated = problem.in_units(10 ** rng.uniform(-9, 9), 10 ** rng.uniform(-9, 9, count), units, origin, level)
    result = minimize(*stated[:3], bounds=stated.bounds)
    row = {"seed": seed, "problem": name, "outcome": "unsolved" if result.status == "unsolved" else "false"}
    if result.converged:
        x = result.x / units - origin
        if problem.bounds is not None:
            x = np.fmax(x, np.array(problem.bounds, float)[:, 0])
        with warnings.catch_warnings(action="ignore"):
            values = np.ravel(problem.constraints(x))
            terms = sum(
                np.abs(problem.constraints(x + length * CLOSE * axis) - values) for axis in np.eye(size)
            )
        if abs(problem.objective(x) / problem.optimum - 1) <= CLOSE and (values <= terms).all():
            row["outcome"] = "optimal"
    return row | {"detail": result.status}


if __name__ == "__main__":
    trials = run(trial, 2000, 100_000, __doc__)
    counts = collections.Counter(each["outcome"] for each in trials)
    row = {"problems": len(trials)} | {
        outcome: counts[outcome] for outcome in ("optimal", "unsolved", "false")
    }
    tables.write("exact-rescaled", [row])
    print(row)
