"""Copies runs whose limits are risks to the table in the docs."""

import sys
from pathlib import Path

import tables
from robots.results import measures

from safe_acrobot.scripts.comparison import gather

if __name__ == "__main__":
    for run in (run for setting in gather(list(map(Path, sys.argv[1:]))) for run in setting.runs):
        report = run.report()
        row = {"env": run.config.env, "seed": run.config.seed, "return": report["mean_return"]}
        row |= {"largest_share": max(report["mean_costs"]), "largest_bound": max(report["cost_upper_bounds"])}
        row |= {"certified": report["feasible"], "excess": measures(run)["excess"]}
        tables.record("risks", row, ("env", "seed"))
