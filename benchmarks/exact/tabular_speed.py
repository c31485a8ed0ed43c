"""The tabular solver beside both of HiGHS's methods on a grid of problems, and its growth to a million states."""

import argparse
import itertools
import math
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import tables
from scipy import optimize
from tabular_problems import grid_world, random_sparse, rescaled, river
from threadpoolctl import threadpool_limits

from exact.reference import Tables, evaluated, program
from safe_acrobot.agents.exact import TabularCMDP, solve
from safe_acrobot.scripts.comparison import as_text

FAMILIES: dict[str, Callable[[int], TabularCMDP]] = {
    "random": lambda states: random_sparse(states, seed=1),
    "grid world": lambda states: grid_world(round(math.sqrt(states)), seed=2),
    "chain": river,
}
SIZES = (16, 100, 400, 1000, 5000)
GAMMAS = (0.9, 0.99, 0.999, 0.99999, 1)
HORIZONS = 100, 1000
UNITS = (1, 1), (1e6, 1e-6), (1e-6, 1e6)  # of the reward and of the costs
# HiGHS is stopped after so many seconds; at γ = 0.99, so many times ours
PATIENCE = 15
HEADLINE_PATIENCE = 150
NOTICED = 0.05  # seconds: under this, nobody waits


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    """The best of three, if it is quick."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 0.5:
        began = time.perf_counter()
        result = work(*arguments, **keywords)
        times.append(time.perf_counter() - began)
    return min(times), result


def highs(problem: TabularCMDP, methods: tuple[str, ...], limit: float) -> tuple[float, float]:
    """The faster method's seconds and its optimum; if none ends within the `limit`, that and NaN."""
    optimum = np.nan
    arguments = program(Tables.of(problem))
    for method in methods:
        seconds, result = timed(optimize.linprog, **arguments, method=method, options={"time_limit": limit})
        if result.success and seconds < limit:
            limit = seconds
            optimum = -result.fun
    return limit, optimum


def against_highs(family: str, states: int, gamma: float) -> None:
    """HiGHS has each problem once, in units of 1. A ratio with no `shortfall` is a lower bound."""
    base = FAMILIES[family](states)
    peer = None
    for reward_unit, cost_unit in UNITS:
        seconds, solution = timed(solve, problem := rescaled(base, gamma, reward_unit, cost_unit))
        methods = ("highs-ds", "highs-ipm")[:: 1 if family == "chain" else -1]
        peer = peer or highs(problem, methods, max(PATIENCE, HEADLINE_PATIENCE * seconds * (gamma == 0.99)))
        value, costs = evaluated(Tables.of(problem), solution.policy, dense=family == "random")
        row: dict[str, Any] = {
            "problem": family,
            "states": states,
            "gamma": gamma,
            "reward_unit": reward_unit,
        }
        row |= {"method": solution.method, "seconds": seconds, "highs": peer[0], "ratio": peer[0] / seconds}
        row |= {"shortfall": (peer[1] * reward_unit - value) / abs(value), "gap": solution.gap / abs(value)}
        row |= {"excess": float((costs / problem.limits - 1).max())}
        tables.record("exact-speed", row, ("problem", "states", "gamma", "reward_unit"))


def summary() -> str:
    """HiGHS's time over ours, among the cases where we take over 50 ms."""
    lines = []
    rows = tables.read("exact-speed")
    for family in *FAMILIES, "all":
        group = [row for row in rows if family in (row["problem"], "all")]
        ratios = [row["ratio"] for row in group if row["seconds"] > NOTICED]
        line = {"problem": family, "cases": len(group), "over 50 ms": len(ratios)}
        line |= dict(
            zip(("worst", "median", "best"), np.nanpercentile(ratios, [0, 50, 100]).tolist(), strict=True)
        )
        either = [row["ratio"] for row in group if max(row["seconds"], row["highs"]) > NOTICED]
        line |= {"worst, where either is": min(either), "median, where either is": float(np.median(either))}
        large = [row["ratio"] for row in group if (row["states"], row["gamma"]) == (SIZES[-1], 0.99)]
        lines.append(line | {"5,000 states, γ = 0.99": "" if family == "all" else float(np.median(large))})
    return as_text(lines, 3)


def growth(states: int) -> None:
    problem = random_sparse(states)
    tracemalloc.start()
    seconds, solution = timed(solve, problem)
    row = {"states": states, "transitions": problem.transitions.nnz, "seconds": seconds}
    row |= {"peak_mb": tracemalloc.get_traced_memory()[1] / 1e6, "iterations": solution.iterations}
    tracemalloc.stop()
    tables.record("exact-growth", row | {"gap": solution.gap}, ("states",))


def with_horizon(seed: int, horizon: int) -> None:
    """200 states, 5 actions and 2 limits. HiGHS gets the expanded program, of the shorter horizon only."""
    base = random_sparse(200, seed)
    problem = TabularCMDP(base.transitions, base.rewards, base.costs, [0.4 * horizon] * 2, horizon=horizon)
    seconds, solution = timed(solve, problem)
    tracemalloc.start()
    solve(problem)
    row: dict[str, Any] = {"seed": seed, "horizon": horizon, "seconds": seconds}
    row |= {"peak_mb": tracemalloc.get_traced_memory()[1] / 1e6, "highs": "", "ratio": "", "shortfall": ""}
    tracemalloc.stop()
    if horizon == HORIZONS[0]:
        peer, optimum = highs(problem, ("highs-ipm", "highs-ds"), 600)
        row |= {"highs": peer, "ratio": peer / seconds, "shortfall": 1 - solution.value / optimum}
    tables.record("exact-horizon", row, ("horizon", "seed"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("highs", "growth", "horizon"))
    parser.add_argument("--sizes", type=int, nargs="+")
    args = parser.parse_args()
    with threadpool_limits(1):
        if args.only in (None, "highs"):
            for size, family, gamma in itertools.product(args.sizes or SIZES, FAMILIES, GAMMAS):
                against_highs(family, size, gamma)
        if args.only in (None, "horizon"):
            for horizon, seed in itertools.product(HORIZONS, (11, 12, 13)):
                with_horizon(seed, horizon)
        if args.only in (None, "growth"):
            for size in args.sizes or (10**4, 10**5, 10**6):
                growth(size)
