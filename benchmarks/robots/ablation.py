"""`ARCPO` on the robots with one rule turned off. These rules act on long episodes, which the suite has few of."""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
import tables
from suite.variants import VARIANTS

from robots import results
from safe_acrobot.scripts.cli import main
from safe_acrobot.scripts.comparison import as_text
from safe_acrobot.scripts.runs.folder import RunFolder

RULES = "look-ahead", "adaptive-kl", "staggering", "smoothing", "pull-into-box"
# Each task's env and the episodes of its test, as in velocity.toml and navigation.toml.
TASKS = {
    "HalfCheetah": ("SafeHalfCheetahVelocity-v0", 200),
    "Swimmer": ("SafeSwimmerVelocity-v0", 200),
    "PointGoal1": ("SafePointGoal1-v0", 500),
}
SEEDS = 501, 502, 503
KEYS = "rule", "task", "seed"


def run_without(rule: str, task: str, seed: int) -> None:
    """Make one run, and record its row."""
    variant = VARIANTS[f"without-{rule}"]
    env, episodes = TASKS[task]
    settings = {"steps": 3_000_000, "num_envs": 16, "episodes": episodes} | variant.settings
    flags = [f"--set={name}={str(value).lower()}" for name, value in settings.items()]
    with tempfile.TemporaryDirectory() as parent, variant.patched():
        folder = Path(parent) / "run"
        main(["train", f"--env={env}", f"--seed={seed}", f"--out={folder}", *flags])
        row = results.measures(RunFolder(folder))
    tables.record("robots-ablation", {"rule": rule, "task": task, "seed": seed} | row, KEYS)


def summary() -> str:
    """For each task, the defaults and then each rule that has runs."""
    rows = tables.read("robots-ablation")
    lines = []
    for task in TASKS:
        groups = {rule: [row for row in rows if (row["rule"], row["task"]) == (rule, task)] for rule in RULES}
        if any(groups.values()):
            groups = {"none": results.rows_of("robots", task)} | groups
        lines += [
            {
                "task": task,
                "rule turned off": rule.replace("-", " "),
                "each seed's return": tables.each_seed(runs),
                "mean": float(np.mean([run["return"] for run in runs])),
                "each seed's excess cost": ", ".join(f"{run['excess']:.1f}" for run in runs),
            }
            for rule, runs in groups.items()
            if runs
        ]
    return as_text(lines, 3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    args = parser.parse_args()
    done = {tuple(row[key] for key in KEYS) for row in tables.read("robots-ablation")}
    for job in itertools.product(args.rules, args.tasks, args.seeds):
        if job not in done:
            run_without(*job)
    print(summary())
