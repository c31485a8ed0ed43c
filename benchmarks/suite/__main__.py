"""Run the suite, and add each run to docs/data/suite.csv. Runs that are already there are kept."""

import argparse
from concurrent.futures import ProcessPoolExecutor

import tables

from suite import comparisons, summary
from suite.tasks import HELD_OUT, TASKS, TUNED_ON
from suite.variants import VARIANTS, run_variant

GROUPS = {"all": TASKS, "tuned-on": TUNED_ON, "held-out": HELD_OUT}
VARIANT_GROUPS = {
    group: [paired_with, *(name for name in VARIANTS if name.startswith(prefix))]
    for group, (paired_with, prefix) in {
        "ablation": ("defaults", "without-"),
        "lagrangian": ("reference", "lagrangian-"),
        "penalties": ("reference", "penalty-"),
    }.items()
}
VARIANT_GROUPS["acceleration"] = ["defaults", "with-acceleration", "without-regularisation"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "variants", nargs="*", default=["defaults"], help=f"any of: {', '.join([*VARIANT_GROUPS, *VARIANTS])}"
    )
    parser.add_argument("--algorithms", nargs="+", choices=["ARCPO", "PPO"], default=["ARCPO", "PPO"])
    parser.add_argument("--tasks", nargs="+", choices=[*GROUPS, *TASKS], default=["all"], metavar="TASK")
    parser.add_argument("--seeds", type=int, nargs="+", default=summary.FINAL_SEEDS)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--again", action="store_true", help="also repeat the runs that are in the table")
    args = parser.parse_args()

    tasks = [task for name in args.tasks for task in GROUPS.get(name, [name])]
    variants = [variant for name in args.variants for variant in VARIANT_GROUPS.get(name, [name])]
    done = {tuple(row[key] for key in summary.KEYS) for row in tables.read("suite")}
    jobs = [
        (variant, algorithm, task, seed)
        for variant in variants
        for seed in args.seeds
        for algorithm in args.algorithms
        for task in tasks
        if VARIANTS[variant].applies_to(algorithm, task)
    ]
    with ProcessPoolExecutor(args.workers) as pool:
        runs = [pool.submit(run_variant, *job) for job in jobs if args.again or job not in done]
        for run in runs:
            run.result()
    print(summary.main_table())
    comparisons.print_all()
