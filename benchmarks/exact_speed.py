"""The tabular solver against both of HiGHS's methods in one run, and its growth up to a million states."""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import tables
from tabular_problems import grid_world, random_sparse
from threadpoolctl import threadpool_limits

from safe_acrobot.agents.exact import TabularCMDP, solve
from safe_acrobot.agents.exact.linear_program import linear_program


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work(*arguments, **keywords)
    return time.perf_counter() - began, result


def against_highs(name: str, problem: TabularCMDP) -> None:
    """The simplex method is stopped once it has taken as long as the interior-point method."""
    ours = [timed(solve, problem) for _ in range(2)]
    interior, reference = timed(linear_program, problem, "highs-ipm")
    ours.append(timed(solve, problem))
    simplex, result = timed(linear_program, problem, "highs-ds", time_limit=interior)
    seconds = float(np.median([each[0] for each in ours]))
    row = {"problem": name, "seconds": seconds, "interior_point": interior}
    row |= {"simplex": simplex if result.success else "slower", "ratio": min(interior, simplex) / seconds}
    row |= {"optimum_less_value": -reference.fun - ours[0][1].value, "proven_gap": ours[0][1].gap}
    tables.record("exact-speed", row, ("problem",))


def growth(states: int) -> None:
    problem = random_sparse(states)
    tracemalloc.start()
    seconds, solution = timed(solve, problem)
    row = {"states": states, "transitions": problem.transitions.nnz, "seconds": seconds}
    row |= {
        "peak_mb": tracemalloc.get_traced_memory()[1] / 1e6,
        "iterations": solution.iterations,
        "gap": solution.gap,
    }
    tracemalloc.stop()
    tables.record("exact-growth", row, ("states",))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("highs", "growth"))
    only = parser.parse_args().only
    with threadpool_limits(1):
        if only != "growth":
            against_highs("random, 5,000 states", random_sparse(5000, seed=1))
            against_highs("grid world, 71 by 71", grid_world(71))
        if only != "highs":
            for size in 10**4, 10**5, 10**6:
                growth(size)
