"""Copies runs on the velocity and navigation tasks to the docs' tables, and draws their figures."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import tables
from episode_log import WINDOW
from matplotlib.figure import Figure

from safe_acrobot.scripts import plots
from safe_acrobot.scripts.comparison import as_text, gather
from safe_acrobot.scripts.runs.folder import RunFolder

# OmniSafe's on-policy benchmark (Ji and others, 2024): PPO-Lag, and the best return within the limit.
PUBLISHED: dict[str, tuple[float, float]] = {
    "Hopper": (962, 1716),
    "HalfCheetah": (2946, 2965),
    "Swimmer": (65, 91),
    "Walker2d": (2982, 3207),
    "Ant": (3262, 3262),
    "PointGoal1": (13.0, 19.2),
    "CarGoal1": (13.3, 18.7),
}
FAMILIES = {
    "velocity": ["Hopper", "HalfCheetah", "Swimmer", "Walker2d", "Ant"],
    "navigation": ["PointGoal1", "CarGoal1", "PointCircle1", "CarCircle1"],
}
ALGORITHMS = {"arcpo": "ARCPO", "ppo": "PPO with the callback"}
LIMIT = 25
POINTS = 30  # of each curve


def excess_cost(steps: np.ndarray, costs: np.ndarray, lengths: np.ndarray, limit: float) -> float:
    """How far the mean episode cost in each window of steps was over the limit, averaged over the windows.

    Each argument has an entry for each round. A round counts by the number of episodes that fit into it.
    """
    episodes = np.diff(steps, prepend=0) / lengths
    windows = (steps - 1) // WINDOW
    means = [
        np.average(costs[windows == each], weights=episodes[windows == each]) for each in np.unique(windows)
    ]
    return float(np.maximum(np.subtract(means, limit), 0).mean())


def task_of(run: RunFolder) -> str:
    return run.config.env.removeprefix("Safe").removesuffix("-v0").removesuffix("Velocity")


def _costs(run: RunFolder) -> np.ndarray:
    """The mean episode cost in each round of training."""
    return run.progress()[f"cost/{run.report()['cost_names'][0]}"]


def measures(run: RunFolder) -> dict[str, Any]:
    """A finished run's results, as a row of a table."""
    report = run.report()
    progress = run.progress()
    return {
        "steps": report["steps"],
        "return": report["mean_return"],
        "cost": report["mean_costs"][0],
        "bound": report["cost_upper_bounds"][0],
        "certified": report["feasible"],
        "excess": excess_cost(
            progress["steps"], _costs(run), progress["episode_length"], report["cost_limits"][0]
        ),
    }


def collect(folder: Path) -> None:
    curves = tables.read("robots-curves")
    for run in (run for setting in gather([folder]) for run in setting.runs if run.finished):
        progress = run.progress()
        costs = _costs(run)
        key = {"task": task_of(run), "algorithm": run.config.algo, "seed": run.config.seed}
        tables.record("robots", key | measures(run), tuple(key))
        curves = [old for old in curves if any(old[name] != value for name, value in key.items())]
        for rounds in np.array_split(np.arange(len(costs)), POINTS):
            point = {"steps": progress["steps"], "return": progress["return"], "cost": costs}
            curves.append(key | {name: values[rounds].mean() for name, values in point.items()})
    tables.write("robots-curves", curves, 4)


def rows_of(table: str, task: str, algorithm: str = "arcpo") -> list[dict[str, Any]]:
    return [row for row in tables.read(table) if (row["task"], row["algorithm"]) == (task, algorithm)]


def summary(family: str) -> str:
    lines = []
    for task in FAMILIES[family]:
        for algorithm, title in ALGORITHMS.items():
            if runs := rows_of("robots", task, algorithm):
                ppo_lagrangian, best = PUBLISHED.get(task, ("", ""))
                lines.append(
                    {
                        "task": task,
                        "algorithm": title,
                        "each seed's return": tables.each_seed(runs),
                        "mean": float(np.mean([run["return"] for run in runs])),
                        "excess cost": round(float(np.mean([run["excess"] for run in runs])), 1),
                        "published PPO-Lag": ppo_lagrangian,
                        "best published": best,
                    }
                )
    return as_text(lines, 3)


def draw(family: str) -> None:
    tasks = [task for task in FAMILIES[family] if rows_of("robots-curves", task)]
    figure = Figure((max(8, 2.6 * len(tasks)), 4.6), layout="constrained")
    panels = figure.subplots(2, len(tasks), sharex="col", squeeze=False)
    for task, top, bottom in zip(tasks, *panels, strict=True):
        rows = rows_of("robots-curves", task)
        for seed in sorted({row["seed"] for row in rows}):
            points = [(row["steps"] / 1e6, row["return"], row["cost"]) for row in rows if row["seed"] == seed]
            steps, returns, costs = np.array(points).T
            top.plot(steps, returns, color="C0", linewidth=1.2, label="ARCPO, each seed")
            bottom.plot(steps, costs, color="C0", linewidth=1.2)
        if task in PUBLISHED:
            ppo_lagrangian, best = PUBLISHED[task]
            top.axhline(best, color="C1", linestyle="--", label="best published, at 10M steps")
            top.axhline(ppo_lagrangian, color="0.4", linestyle=":", label="published PPO-Lag")
        bottom.axhline(LIMIT, color="black", linewidth=1, linestyle=(0, (8, 3)), label="the limit")
        top.set(title=task, ylim=(0, None))
        bottom.set(xlabel="million steps", ylim=(0, None))
    panels[0, 0].set_ylabel("return in training")
    panels[1, 0].set_ylabel("cost in training")
    legend = {
        label: line
        for axes in panels.flat
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=4, frameon=False)
    plots.save(figure, tables.DOCS / "images" / f"{family}-training.png", 110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dirs", type=Path, nargs="*", help="folders of runs; with none, it only draws")
    for folder in parser.parse_args().dirs:
        collect(folder)
    for family in FAMILIES:
        draw(family)
        print(summary(family))
