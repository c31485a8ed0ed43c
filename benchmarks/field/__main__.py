"""Run the benchmark, and add each run to docs/data/field.csv. Runs that are already there are kept."""

import argparse
from concurrent.futures import ProcessPoolExecutor

import tables

from field import methods, summary
from field.tasks import FIELD, ROBOTS, TASKS

GROUPS = {"field": FIELD, "robots": ROBOTS}
FINAL_SEEDS = [711, 712, 713]  # no default was chosen with these


def run(task: str, method: str, seed: int) -> None:
    row = methods.run(methods.METHODS[method], TASKS[task], seed)
    tables.record("field", dict(zip(summary.KEYS, (task, method, seed), strict=True)) | row, summary.KEYS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["field"], help=f"any of: {', '.join([*GROUPS, *TASKS])}")
    parser.add_argument("--methods", nargs="+", choices=[*methods.METHODS], default=[*methods.METHODS])
    parser.add_argument("--seeds", type=int, nargs="+", default=FINAL_SEEDS)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--again", action="store_true", help="also repeat the runs that are in the table")
    args = parser.parse_args()

    done = {tuple(row[key] for key in summary.KEYS) for row in tables.read("field")}
    jobs = [
        (task, method, seed)
        for seed in args.seeds
        for method in args.methods
        for name in args.tasks
        for task in GROUPS.get(name, [name])
        if task in FIELD or method == ("OffPolicyARCPO" if task in ROBOTS else "ARCPO")
    ]
    with ProcessPoolExecutor(args.workers) as pool:
        for future in [pool.submit(run, *job) for job in jobs if args.again or job not in done]:
            future.result()
    print(summary.agent_table(), summary.comparison(), sep="\n\n")
