"""`ARCPO`, and PPO with the callback, on every task of the suite. Neither is given any setting of the duals."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import tables
import torch
from stable_baselines3 import PPO
from suite_tasks import HELD_OUT, KINDS, TASKS, TUNED_ON, Task

from safe_acrobot.agents import ARCPO, ARCPOCallback, certify
from safe_acrobot.scripts.comparison import as_text

UNITS = {301: (1, 1), 302: (100, 0.01), 303: (0.01, 100)}  # each seed's reward and cost, for ARCPO
ALGORITHMS = "ARCPO", "PPO"
QUICK_PPO: dict[str, Any] = {"learning_rate": 1e-3, "n_steps": 128, "batch_size": 256, "n_epochs": 4}
GROUPS = {"tuned on": TUNED_ON, "held out": HELD_OUT, "kinds of limit": KINDS}


def run(name: str, algorithm: str, seed: int) -> None:
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)  # the same numbers, sooner
    warnings.simplefilter("ignore")
    task, (reward, cost) = TASKS[name], UNITS[seed] if algorithm == "ARCPO" else (1, 1)
    env, limits = task.make(reward, cost), task.limits_in(cost)
    if algorithm == "ARCPO":
        policy = ARCPO("MlpPolicy", env, limits, seed=seed).learn(task.steps).output_policy
    else:
        PPO("MlpPolicy", env, seed=seed, **QUICK_PPO).learn(task.steps, callback := ARCPOCallback(limits))
        policy = callback.output_policy
    report = certify(policy, task.make(reward, cost, 16), task.episodes, limits, seed, progress_bar=False)[1]
    row = {"task": name, "algorithm": algorithm, "seed": seed, "certified": report.feasible}
    row |= {"return": report.mean_return / reward, "optimum": task.optimum() if task.optimum else ""}
    tables.record("suite", row, ("task", "algorithm", "seed"))


def _runs(tasks: Any, algorithm: str) -> list[dict[str, Any]]:
    return [row for row in tables.read("suite") if row["task"] in tasks and row["algorithm"] == algorithm]


def _cell(row: dict[str, Any]) -> str:
    text = f"{row['return']:.0f}" if np.isnan(row["optimum"]) else f"{row['return'] / row['optimum']:.0%}"
    return text + " (not certified)" * (not row["certified"])


def by_task(tasks: dict[str, Task]) -> str:
    """Each seed's share of the optimum, or its return where that is unknown."""
    return as_text(
        [{"task": name} | {a: ", ".join(map(_cell, _runs([name], a))) for a in ALGORITHMS} for name in tasks]
    )


def summary() -> str:
    lines = []
    for group, tasks in GROUPS.items():
        for algorithm in ALGORITHMS:
            runs = _runs(tasks, algorithm)
            shares = [row["return"] / row["optimum"] for row in runs if not np.isnan(row["optimum"])]
            line = {"tasks": group, "algorithm": algorithm}
            line["certified"] = f"{sum(row['certified'] for row in runs)} of {len(runs)}"
            lines.append(line | {"90% of the optimum": f"{sum(s >= 0.9 for s in shares)} of {len(shares)}"})
    return as_text(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--algorithms", nargs="+", choices=ALGORITHMS, default=ALGORITHMS)
    parser.add_argument("--seeds", type=int, nargs="+", choices=UNITS, default=list(UNITS))
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    jobs = [(name, each, seed) for seed in args.seeds for each in args.algorithms for name in args.tasks]
    # stock_ppo.py has PPO on the Acrobot.
    jobs = [job for job in jobs if job[1] == "ARCPO" or not isinstance(TASKS[job[0]].env, str)]
    with ProcessPoolExecutor(args.workers) as pool:
        list(pool.map(run, *zip(*jobs, strict=True)))
    print(summary())
