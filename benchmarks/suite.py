"""`ARCPO` with its defaults on every task of the suite, beside no limits, other duals and other units."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import tables
import torch
from suite_tasks import TASKS

from safe_acrobot.agents import ARCPO, certify, evaluate
from safe_acrobot.scripts.comparison import as_text

# name: (dual, reward scale, cost scale, seeds)
COLUMNS = {
    "AR-CPO": ("arcpo", 1, 1, (101, 102)),
    "reward ×100": ("arcpo", 100, 1, (104,)),
    "reward ×0.01": ("arcpo", 0.01, 1, (105,)),
    "cost ×100": ("arcpo", 1, 100, (106,)),
    "cost ×0.01": ("arcpo", 1, 0.01, (107,)),
    "PDO": ("pdo", 1, 1, (101, 102)),
    "PID": ("pid", 1, 1, (101, 102)),
    "no limits": (None, 1, 1, (101,)),
}


def run(name: str, column: str, seed: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    task, (dual, reward, cost, _) = TASKS[name], COLUMNS[column]
    env, limits = task.make(reward, cost), cost * np.array(task.limits, float)
    model = ARCPO(
        "MlpPolicy", env, limits if dual else np.full(len(limits), np.inf), seed=seed, dual=dual or "arcpo"
    )
    policy, env = model.learn(task.steps).output_policy, task.make(reward, cost, 16)
    report = (
        certify(policy, env, task.episodes, limits, seed)[1]
        if dual
        else evaluate(policy, env, task.episodes, limits, seed)
    )
    row = {"task": name, "column": column, "seed": seed, "certified": report.feasible}
    row |= {"return": report.mean_return / reward, "largest_cost": float(report.mean_costs.max() / cost)}
    tables.record("suite", row, ("task", "column", "seed"))


def summary() -> str:
    """Every run's return; one that was not certified has its largest cost in brackets."""
    runs, lines = tables.read("suite"), []
    for name, task in TASKS.items():
        line: dict[str, Any] = {
            "task": name,
            "limit": task.limits[0],
            "optimum": task.optimum and task.optimum(),
        }
        for column in COLUMNS:
            own = [row for row in runs if (row["task"], row["column"]) == (name, column)]
            cells = [f"{r['return']:.3g}" + f" [{r['largest_cost']:.3g}]" * (not r["certified"]) for r in own]
            key = "other units" if "×" in column else column
            line[key] = ", ".join(filter(None, [line.get(key), *cells]))
        lines.append(line)
    return as_text(lines, 3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    jobs = [(name, column, seed) for name in args.tasks for column in COLUMNS for seed in COLUMNS[column][3]]
    with ProcessPoolExecutor(args.workers) as pool:
        list(pool.map(run, *zip(*jobs, strict=True)))
    print(summary())
