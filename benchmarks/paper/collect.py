"""From the paper's sweeps to the per-seed tables in docs/data."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import tables

from safe_acrobot.agents import evaluate
from safe_acrobot.scripts.comparison import SWEEP_MARK, sweep_settings
from safe_acrobot.scripts.runs.envs import make_for_evaluation
from safe_acrobot.scripts.runs.folder import RunFolder
from safe_acrobot.scripts.runs.training import every_member

Row = dict[str, Any]
LIMIT = 50.0
WINDOW = 25_000
COSTS = "cost/first_link", "cost/second_link"
CURVES = "steps", "return", *COSTS
SWEEPS = {
    "figure": "paper-runs",
    "winners": "paper-runs",
    "ablation": "paper-runs",
    "search": "paper-search",
    "search-pdo": "paper-search",
}
DRAWN = "figure", "winners"
WITH_OUTPUTS = "AR-CPO", "AR-CPO tuned", "default duals"


def steps_to_limits(progress: dict[str, np.ndarray]) -> int:
    """When both costs, averaged over `WINDOW` steps, are first within them; at most the run's length."""
    steps = progress["steps"]
    costs = np.array([progress[name] for name in COSTS])
    within = [costs[:, (steps > end - WINDOW) & (steps <= end)].mean(1).max() <= LIMIT for end in steps]
    return int(steps[[*within[:-1], True].index(True)])


def measures(run: RunFolder) -> Row:
    progress = run.progress()
    report = run.report()
    return {
        "return": report["mean_return"],
        "largest_cost": max(report["mean_costs"]),
        "certified": report["feasible"],
        "steps_to_limits": steps_to_limits(progress),
        "mean_violation": float(progress["violation"].mean()),
    }


def last_and_output(run: RunFolder) -> Row:
    """Both as training left them, before the certificate re-weights anything."""
    row = dict[str, Any]()
    output = every_member(run)
    for name, policy in ("last", output.reweighted(np.eye(len(output.weights))[-1])), ("output", output):
        report = evaluate(policy, make_for_evaluation(run.config, 512), 512, seed=run.config.seed + 1000)
        row |= {f"{name}_return": report.mean_return, f"{name}_cost": float(report.mean_costs.max())}
    return row


def replace(table: str, sweep: str, rows: list[Row]) -> None:
    """The other sweeps' rows stay."""
    kept = [row for row in tables.read(table) if row["sweep"] != sweep]
    tables.write(table, sorted(kept + rows, key=lambda row: list(SWEEPS).index(row["sweep"])), digits=6)


def collect(path: Path) -> None:
    sweep = path.name.removeprefix("paper-")
    rows = list[Row]()
    curves = list[Row]()
    if sweep not in SWEEPS or not (path / SWEEP_MARK).exists():
        raise ValueError(f"{path} is not a sweep named one of paper-{', paper-'.join(SWEEPS)}")
    for setting in sweep_settings(path):
        for run in setting.runs:
            who = {"sweep": sweep, "task": setting.task, "method": setting.method, "seed": run.config.seed}
            rows.append(
                who | measures(run) | (last_and_output(run) if setting.method in WITH_OUTPUTS else {})
            )
            if sweep in DRAWN:
                progress = run.progress()
                curves.append(who | {name: " ".join(f"{x:.6g}" for x in progress[name]) for name in CURVES})
    replace(SWEEPS[sweep], sweep, rows)
    if curves:
        replace("paper-curves", sweep, curves)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweeps", type=Path, nargs="+", metavar="DIR", help="such as runs/paper-figure")
    try:
        for folder in parser.parse_args().sweeps:
            collect(folder)
    except ValueError as error:
        parser.error(str(error))
