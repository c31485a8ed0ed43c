"""Copies each run's result from the sweeps `quick` and `best` in a folder to the manual's table."""

import sys
from pathlib import Path

import tables

from safe_acrobot.scripts.comparison import gather

if __name__ == "__main__":
    for setting in gather([Path(sys.argv[1], name) for name in ("quick", "best")]):
        for run in setting.runs:
            report, config = run.report(), run.config
            row = {
                "preset": config.preset,
                "env": config.env,
                "seed": config.seed,
                "return": report["mean_return"],
            }
            row |= dict(zip(report["cost_names"], report["mean_costs"], strict=True))
            row |= {name: report[name] for name in ("feasible", "training_seconds", "certificate_seconds")}
            tables.record("presets", row, ("preset", "env", "seed"))
