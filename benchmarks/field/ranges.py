"""One run of the off-policy agent with a `limit_range`, against a run of its own for each of three limits."""

import argparse
import warnings
from dataclasses import replace
from typing import Any

import tables
import torch

from field import methods
from field.tasks import TASKS, Task
from safe_acrobot.agents import Limit
from safe_acrobot.scripts.comparison import as_text

KEYS = "task", "method", "seed", "limit"
LIMITS = {"HalfCheetah": ("speed", [25, 100, 400]), "lander": ("fuel", [25, 32, 40])}
SEEDS = [711, 712]
SEPARATE = "three runs"
STEPS = {"one run, with the steps of three": 3, "one run, with the steps of one": 1}


def _with_limit(task: Task, limit: float) -> Task:
    return replace(task, limits=[Limit(limit), *task.limits[1:]])


def run(name: str, method: str, seed: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    task, (cost, limits) = TASKS[name], LIMITS[name]
    policy: Any = None
    if method != SEPARATE:
        longer = replace(task, steps=STEPS[method] * task.steps)
        policy, _ = methods.off_policy(longer, seed, limit_range={cost: (limits[0], limits[-1])})
    for limit in limits:
        limited = _with_limit(task, limit)
        report = methods.tested(policy or methods.off_policy(limited, seed)[0], limited, seed)
        row = dict(zip(KEYS, (name, method, seed, limit), strict=True))
        tables.record(
            "field-ranges", row | {"return": report.mean_return, "certified": report.feasible}, KEYS
        )


def summary() -> str:
    return as_text(
        [
            {"task": task, "limit": limit}
            | {
                name: tables.each_seed([run for run in runs if run["method"] == name])
                for name in (SEPARATE, *STEPS)
            }
            for (task, limit), runs in sorted(tables.grouped("field-ranges", "task", "limit").items())
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=[*LIMITS], default=[*LIMITS])
    parser.add_argument("--methods", nargs="+", choices=[SEPARATE, *STEPS], default=[SEPARATE, *STEPS])
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    args = parser.parse_args()
    for seed in args.seeds:
        for task_name in args.tasks:
            for method_name in args.methods:
                run(task_name, method_name, seed)
    print(summary())
