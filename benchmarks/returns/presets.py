"""Copies the results of runs with a preset to the table in the docs."""

import sys
from pathlib import Path

import tables

from safe_acrobot.scripts.comparison import as_text, gather


def summary() -> str:
    return as_text(
        [
            {"preset": preset, "env": env, "each seed's return": tables.each_seed(runs)}
            for (preset, env), runs in tables.grouped("presets", "preset", "env").items()
        ]
    )


if __name__ == "__main__":
    for setting in gather(list(map(Path, sys.argv[1:]))):
        for run in setting.runs:
            report = run.report()
            config = run.config
            row = {
                "preset": config.preset,
                "env": config.env,
                "seed": config.seed,
                "return": report["mean_return"],
            }
            row |= dict(zip(report["cost_names"], report["mean_costs"], strict=True))
            row["certified"] = report["feasible"]
            row |= {name: report[name] for name in ("training_seconds", "certificate_seconds")}
            tables.record("presets", row, ("preset", "env", "seed"))
