"""The suite's tables, from its runs."""

from collections.abc import Collection
from typing import Any

import numpy as np
import tables
from scipy import stats

from safe_acrobot.scripts.comparison import as_text
from suite.tasks import HELD_OUT, TASKS, TUNED_ON

KEYS = "variant", "algorithm", "task", "seed"
ALGORITHMS = "ARCPO", "PPO"
LAGRANGIAN_RATES = 0.01, 0.035, 0.1
FINAL_SEEDS = [611, 612, 613, 614, 615]  # no default was chosen with these
RESAMPLES = 2000
Row = dict[str, Any]


def runs_of(variant: str, algorithm: str, tasks: Collection[str] = TASKS) -> list[Row]:
    return [
        row
        for row in tables.read("suite")
        if (row["variant"], row["algorithm"]) == (variant, algorithm) and row["task"] in tasks
    ]


def final_runs(algorithm: str, tasks: Collection[str]) -> list[Row]:
    return [row for row in runs_of("defaults", algorithm, tasks) if row["seed"] in FINAL_SEEDS]


def score(row: Row) -> float:
    """The normalised return. A run that was not certified scores 0, since it may earn more by breaking a limit."""
    return row["normalised_return"] if row["certified"] else 0.0


def interquartile_mean(scores: np.ndarray) -> np.ndarray:
    """The mean of the middle half, along the last axis."""
    return stats.trim_mean(scores, 0.25, axis=-1)


def resampled(rows: list[Row]) -> np.ndarray:
    """Indices of shape (RESAMPLES, len(rows)): the stratified bootstrap, which draws seeds within each task."""
    rng = np.random.default_rng(0)
    tasks = np.array([row["task"] for row in rows])
    groups = [np.flatnonzero(tasks == task) for task in np.unique(tasks)]
    return np.hstack([rng.choice(group, (RESAMPLES, len(group))) for group in groups])


def describe(rows: list[Row]) -> Row:
    scores = np.array([score(row) for row in rows])
    low, high = np.percentile(interquartile_mean(scores[resampled(rows)]), [2.5, 97.5])
    return {
        "runs": len(rows),
        "IQM of return (95% interval)": f"{interquartile_mean(scores):.1%} ({low:.1%} to {high:.1%})",
        "certified": f"{np.mean([row['certified'] for row in rows]):.0%}",
        "at 90% or more": f"{np.mean(scores >= 0.9):.0%}",
        "excess cost": f"{interquartile_mean(np.array([row['excess'] for row in rows])):.1%}",
    }


def main_table() -> str:
    lines = []
    for algorithm in ALGORITHMS:
        for title, tasks in ("tuned on", TUNED_ON), ("held out", HELD_OUT):
            if rows := final_runs(algorithm, tasks):
                lines.append({"algorithm": algorithm, "tasks": title} | describe(rows))
    return as_text(lines)


def by_task() -> str:
    """Each seed's return with the defaults, in percent of the optimum. A star marks one that was not certified."""
    lines = []
    for task in TASKS:
        cells = {
            algorithm: ", ".join(
                f"{100 * row['normalised_return']:.0f}{'' if row['certified'] else '*'}"
                for row in final_runs(algorithm, [task])
            )
            for algorithm in ALGORITHMS
        }
        if any(cells.values()):
            lines.append({"task": task} | cells)
    return as_text(lines)


def sequential_table() -> str:
    """Fixed tests beside sequential ones, on the same trained policies."""
    rows = tables.read("suite-sequential")
    return as_text(
        [
            {
                "test": name,
                "runs": len(rows),
                "certified": sum(row[f"{name}_certified"] for row in rows),
                "median steps": np.median([row[f"{name}_steps"] for row in rows]),
                "median fraction of the fixed test's steps": np.median(
                    [row[f"{name}_steps"] / row["fixed_steps"] for row in rows]
                ),
                "median return": np.median(
                    [row[f"{name}_return"] * row[f"{name}_certified"] for row in rows]
                ),
            }
            for name in ("fixed", "sequential")
        ],
        3,
    )
