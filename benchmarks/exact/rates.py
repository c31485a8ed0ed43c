"""Iterations against 1/ε: the paper's central claim, for tabular AR-CPO and for AR-CO."""

import argparse
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import tables
from matplotlib.figure import Figure
from tabular_problems import published
from threadpoolctl import threadpool_limits

from safe_acrobot.agents.exact import ConvergenceError, minimize, solve
from safe_acrobot.scripts import plots
from safe_acrobot.scripts.comparison import as_text

Counts = tuple[int, int]  # outer and inner iterations
KINDS = "outer", "inner"
CAP = 10**6
GAMMA = 0.5  # at the published 0.9, the theorem's schedule needs millions of rounds for three decades
# Project a point onto five half-spaces whose normals are nearly dependent, so the dual is flat in places.
NORMALS = np.random.default_rng(0).normal(size=(5, 5)) * 0.3 ** np.arange(5)
NORMALS /= np.linalg.norm(NORMALS, 2)  # the dual's smoothness is then 1
TARGET = NORMALS.T @ np.ones(5)  # every multiplier is then 1


def tabular(epsilon: float, cap: int = CAP, **options: Any) -> Counts:
    try:
        solution = solve(published(GAMMA), epsilon, max_iterations=cap, **{"method": "arcpo", **options})
    except ConvergenceError:
        return CAP, CAP
    return solution.iterations, solution.inner_iterations


def arco(epsilon: float, cap: int = CAP, **options: Any) -> Counts:
    result = minimize(
        *(lambda x: np.sum((x - TARGET) ** 2) / 2, lambda x: NORMALS @ x, np.zeros(5), epsilon),
        **{"gradient": lambda x: x - TARGET, "jacobian": lambda x: NORMALS, "max_iterations": cap, **options},
    )
    return (result.iterations, result.inner_iterations) if result.iterations < cap else (CAP, CAP)


def tuned(count: Callable[..., Counts], epsilon: float, steps: list[float], **options: Any) -> Counts:
    """The best step for this very ε."""
    best = 25_000, CAP
    for step in steps:
        best = min(best, count(epsilon, best[0], step_size=step, **options))
    return best if best[1] < CAP else (CAP, CAP)


def decades(first: float, count: int) -> list[float]:
    return (first * 10 ** (-np.arange(2 * count + 1) / 2)).tolist()


SERIES: dict[tuple[str, str], tuple[Callable[[float], Counts], list[float]]] = {
    ("tabular", "theorem"): (lambda e: tabular(e, 10**7, schedule="theorem"), decades(0.3, 3)),
    ("tabular", "default"): (tabular, decades(0.3, 5)),
    ("tabular", "tuned PDO"): (
        lambda e: tuned(tabular, e, [0.5, 1, 2, 0.25, 0.12, 0.06], method="pdo"),
        decades(0.3, 3),
    ),
    ("AR-CO", "theorem"): (
        lambda e: arco(e, schedule="theorem", smoothness=1, multiplier_bound=1),
        decades(0.1, 4),
    ),
    ("AR-CO", "default"): (arco, decades(0.1, 5)),
    ("AR-CO", "tuned PDO"): (lambda e: tuned(arco, e, [1.9, 1.5, 1.0], schedule="pdo"), decades(0.1, 3)),
}


def measure() -> None:
    for (problem, method), (count, epsilons) in SERIES.items():
        for epsilon in epsilons:
            outer, inner = count(epsilon)
            if (outer, inner) != (CAP, CAP):
                row = {
                    "problem": problem,
                    "method": method,
                    "epsilon": float(f"{epsilon:.4g}"),
                    "outer": outer,
                    "inner": inner,
                }
                tables.record("exact-rates", row, ("problem", "method", "epsilon"))


def fitted(problem: str, method: str, kind: str) -> tuple[np.ndarray, np.ndarray, float]:
    """1/ε, the iterations, and the slope on log axes. A run of one round has no rate, and is left out of the fit."""
    rows = [row for row in tables.read("exact-rates") if (row["problem"], row["method"]) == (problem, method)]
    x, y, rounds = np.array([(1 / row["epsilon"], row[kind], row["outer"]) for row in rows]).T
    return x, y, float(np.polyfit(np.log(x[rounds > 1]), np.log(y[rounds > 1]), 1)[0])


def slopes() -> str:
    lines = [
        {
            "problem": problem,
            "method": method,
            **{f"{kind} slope": fitted(problem, method, kind)[2] for kind in KINDS},
        }
        for problem, method in SERIES
    ]
    return as_text(lines, 2)


def draw() -> None:
    figure = Figure((9, 7), layout="constrained")
    for panel, (kind, problem) in enumerate(itertools.product(KINDS, ("tabular", "AR-CO"))):
        axes = figure.add_subplot(2, 2, panel + 1, xscale="log", yscale="log", xlabel="1 / ε")
        axes.set_title(f"{problem}: {kind} iterations")
        for index, method in enumerate(("theorem", "default", "tuned PDO")):
            x, y, slope = fitted(problem, method, kind)
            axes.plot(x, y, label=f"{method}, slope {slope:.2f}", **plots.style(index))
        axes.legend(
            frameon=False,
            loc="lower right",
            bbox_to_anchor=(1, (0.25 if kind == "outer" else 0.34) * (problem == "tabular")),
            fontsize=9,
        )
    plots.save(figure, tables.DOCS / "images" / "exact-rates.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--redraw", action="store_true", help="from the committed table, with no solving")
    if not parser.parse_args().redraw:
        with threadpool_limits(1):
            measure()
    draw()
    print(slopes())
