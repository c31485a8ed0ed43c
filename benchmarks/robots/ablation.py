"""`ARCPO` on the robots with one rule turned off. These rules act on long episodes, which the suite has few of."""

import argparse
import itertools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tables
from suite.variants import VARIANTS

from robots import results
from safe_acrobot.scripts.cli import main
from safe_acrobot.scripts.comparison import as_text
from safe_acrobot.scripts.runs.folder import RunFolder

# Each task's env and its settings, as in velocity.toml, navigation.toml and hopper-risk.toml.
WITH_RISK = "Hopper with a chance constraint"
TASKS: dict[str, tuple[str, dict[str, Any]]] = {
    "HalfCheetah": ("SafeHalfCheetahVelocity-v0", {"episodes": 200}),
    "Hopper": ("SafeHopperVelocity-v0", {"episodes": 200}),
    "PointGoal1": ("SafePointGoal1-v0", {"episodes": 500}),
    WITH_RISK: ("SafeHopperVelocity-v0", {"episodes": 200, "limits": "[{at_most = 25, risk = 0.05}]"}),
}
# The tasks on which each rule is meant to help.
RULES = {
    "look-ahead": ["HalfCheetah"],
    "adaptive-kl": ["PointGoal1"],
    "staggering": ["HalfCheetah"],
    "long-horizon": ["Hopper"],
    "range-features": ["PointGoal1"],
    "smoothing": [WITH_RISK],
}
SEEDS = 611, 612, 613
KEYS = "rule", "task", "seed"
PRESENT = "present"  # rows of any other code name its commit, and have their own runs with every rule


def run_without(rule: str, task: str, seed: int) -> None:
    """Make one run, and record its row."""
    variant = VARIANTS[f"without-{rule}"]
    env, task_settings = TASKS[task]
    settings = {"steps": 3_000_000, "num_envs": 16} | task_settings | variant.settings
    flags = [f"--set={name}={str(value).lower()}" for name, value in settings.items()]
    with tempfile.TemporaryDirectory() as parent, variant.patched():
        folder = Path(parent) / "run"
        main(["train", f"--env={env}", f"--seed={seed}", f"--out={folder}", *flags])
        row = results.measures(RunFolder(folder))
    tables.record("robots-ablation", {"rule": rule, "task": task, "seed": seed, "code": PRESENT} | row, KEYS)


def _with_every_rule(task: str) -> list[dict[str, Any]]:
    """The runs of `make velocity` and `make navigation`."""
    if task == WITH_RISK:
        return [row for row in tables.read("risks") if row["env"] == TASKS[task][0]]
    return results.rows_of("robots", task)


def summary() -> str:
    """For each task, the defaults and then each rule that has runs."""
    rows = tables.read("robots-ablation")
    lines = []
    for task, code in itertools.product(TASKS, sorted({row["code"] for row in rows})):
        own = [row for row in rows if (row["task"], row["code"]) == (task, code)]
        groups = {rule: [row for row in own if row["rule"] == rule] for rule in ["none", *RULES]}
        if not any(groups[rule] for rule in RULES):
            continue
        groups["none"] = groups["none"] or _with_every_rule(task)
        lines += [
            {
                "task": task,
                "code": code,
                "rule turned off": rule.replace("-", " "),
                "each seed's return": tables.each_seed(runs),
                "mean": float(np.mean([run["return"] for run in runs])),
                "each seed's excess cost": ", ".join(f"{run['excess']:.3g}" for run in runs),
            }
            for rule, runs in groups.items()
            if runs
        ]
    return as_text(lines, 3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    args = parser.parse_args()
    done = {
        tuple(row[key] for key in KEYS) for row in tables.read("robots-ablation") if row["code"] == PRESENT
    }
    jobs = [(rule, task, seed) for rule in args.rules for task in RULES[rule] for seed in args.seeds]
    for rule, task, seed in jobs:
        if task in args.tasks and (rule, task, seed) not in done:
            run_without(rule, task, seed)
    print(summary())
