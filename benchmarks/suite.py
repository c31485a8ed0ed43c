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
from safe_acrobot.scripts.comparison import as_text, interval

SEEDS = 101, 102, 103, 108, 109
# name: (the duals' settings, reward scale, cost scale, seeds)
COLUMNS: dict[str, tuple[dict[str, Any] | None, float, float, tuple[int, ...]]] = {
    "AR-CPO": ({}, 1, 1, SEEDS),
    "reward ×100": ({}, 100, 1, (104,)),
    "reward ×0.01": ({}, 0.01, 1, (105,)),
    "cost ×100": ({}, 1, 100, (106,)),
    "cost ×0.01": ({}, 1, 0.01, (107,)),
    "no acceleration": ({"search_weight": 1}, 1, 1, SEEDS),
    "PDO": ({"dual": "pdo"}, 1, 1, SEEDS),
    "PID": ({"dual": "pid"}, 1, 1, SEEDS),
    "no limits": (None, 1, 1, (101,)),
}
RIVALS = "no acceleration", "PDO", "PID"


def run(name: str, column: str, seed: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    task, (duals, reward, cost, _) = TASKS[name], COLUMNS[column]
    env, limits = task.make(reward, cost), cost * np.array(task.limits, float)
    trained_under = np.full(len(limits), np.inf) if duals is None else limits
    model = ARCPO("MlpPolicy", env, trained_under, seed=seed, **duals or {})
    policy, env = model.learn(task.steps).output_policy, task.make(reward, cost, 16)
    test = policy, env, task.episodes, limits, seed
    report = evaluate(*test) if duals is None else certify(*test)[1]
    row = {"task": name, "column": column, "seed": seed, "certified": report.feasible}
    row |= {"return": report.mean_return / reward, "largest_cost": float(report.mean_costs.max() / cost)}
    tables.record("suite", row, ("task", "column", "seed"))


def runs_of(name: str, column: str) -> list[dict[str, Any]]:
    return [row for row in tables.read("suite") if (row["task"], row["column"]) == (name, column)]


def summary() -> str:
    """Every run's return; one that was not certified has its largest cost in brackets."""
    lines = []
    for name, task in TASKS.items():
        line: dict[str, Any] = {
            "task": name,
            "limit": task.limits[0],
            "optimum": task.optimum and task.optimum(),
        }
        for column in [column for column in COLUMNS if column not in RIVALS]:
            own = runs_of(name, column)
            cells = [f"{r['return']:.3g}" + f" [{r['largest_cost']:.3g}]" * (not r["certified"]) for r in own]
            key = "other units" if "×" in column else column
            line[key] = ", ".join(filter(None, [line.get(key), *cells]))
        lines.append(line)
    return as_text(lines, 3)


def rivals() -> str:
    """Each rival's return less the default's, with its interval, and how many of its runs were certified."""
    lines = []
    for name in TASKS:
        line, default = {"task": name}, [row["return"] for row in runs_of(name, "AR-CPO")]
        for column in RIVALS:
            own = runs_of(name, column)
            middle, low, high = interval([row["return"] for row in own], default)
            digits = max(0, 2 - int(np.log10(abs(np.mean(default))) // 1))
            line[column] = f"{middle:+.{digits}f} ({low:.{digits}f} to {high:.{digits}f}); "
            line[column] += str(sum(row["certified"] for row in own))
        lines.append(line)
    return as_text(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    jobs = [(name, column, seed) for name in args.tasks for column in COLUMNS for seed in COLUMNS[column][3]]
    with ProcessPoolExecutor(args.workers) as pool:
        list(pool.map(run, *zip(*jobs, strict=True)))
    print(summary(), rivals(), sep="\n\n")
