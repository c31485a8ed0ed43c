"""The paper's experiment: from its sweeps to per-seed tables, and from those to figures and comparisons."""

import argparse
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import tables

from safe_acrobot.agents.storage import load_state
from safe_acrobot.scripts import plots
from safe_acrobot.scripts.comparison import interval, sweep_settings
from safe_acrobot.scripts.folder import CHECKPOINT, RunFolder

Row = dict[str, Any]
TASKS = "SafeAcrobot-v0", "SafeAcrobotReference-v0"
CURVES = "steps", "return", "cost/first_link", "cost/second_link"
SWEEPS = "figure", "ablation", "search", "search-pdo"
INGREDIENTS = "entropy", "regularisation", "acceleration"


def measures(run: RunFolder) -> Row:
    """`steps_to_limits` is when both costs, averaged over 25,000 steps, are first within them; at most the run."""
    progress, report = run.progress(), run.report()
    steps, costs = progress["steps"], np.array([progress[name] for name in CURVES[2:]])
    within = [costs[:, (steps > end - 25_000) & (steps <= end)].mean(1).max() <= 50 for end in steps]
    return {
        "return": report["mean_return"],
        "largest_cost": max(report["mean_costs"]),
        "certified": report["feasible"],
        "steps_to_limits": int(steps[[*within[:-1], True].index(True)]),
        "mean_violation": float(progress["violation"].mean()),
    }


def last_and_output(run: RunFolder) -> Row:
    """Both as training left them, before the certificate re-weights anything."""
    from safe_acrobot.agents import evaluate
    from safe_acrobot.scripts.envs import make_for_evaluation
    from safe_acrobot.scripts.trainee import Trainee

    trainee, row = Trainee(run.config), dict[str, Any]()
    trainee.load_state_dict(load_state(run.path / CHECKPOINT, "checkpoint")["trainee"])
    output = trainee.duals.output_policy
    for name, policy in ("last", output.reweighted(np.eye(len(output.weights))[-1])), ("output", output):
        report = evaluate(policy, make_for_evaluation(run.config, 512), 512, seed=run.config.seed + 1000)
        row |= {f"{name}_return": report.mean_return, f"{name}_cost": float(report.mean_costs.max())}
    return row


def collect(folder: Path) -> None:
    found: dict[str, list[Row]] = {"paper-search": [], "paper-runs": [], "paper-curves": []}
    for sweep in filter(lambda name: (folder / f"paper-{name}").exists(), SWEEPS):
        for setting in sweep_settings(folder / f"paper-{sweep}"):
            for run in filter(lambda run: run.finished, setting.runs):
                who = {
                    "task": run.config.env,
                    "method": setting.label.partition(", env=")[0],
                    "seed": run.config.seed,
                }
                if sweep.startswith("search"):
                    found["paper-search"].append(
                        {
                            "dual": run.config.dual,
                            "setting": setting.label,
                            "seed": who["seed"],
                            **measures(run),
                        }
                    )
                    continue
                extra = last_and_output(run) if who["method"] == "AR-CPO" else {}
                found["paper-runs"].append({"sweep": sweep, **who, **measures(run), **extra})
                if sweep == "figure":
                    progress = run.progress()
                    rounds = {name: " ".join(f"{value:.6g}" for value in progress[name]) for name in CURVES}
                    found["paper-curves"].append(who | rounds)
    for name, rows in found.items():
        if rows:
            tables.write(name, rows)


def draw() -> None:
    rows = tables.read("paper-curves")
    limits = {name.replace("cost", "limit"): np.array([50.0]) for name in CURVES[2:]}
    for task, name in zip(TASKS, ("paper", "paper-reference"), strict=True):
        groups = [
            plots.Curves(
                method, [{key: np.array(row[key].split(), float) for key in CURVES} | limits for row in own]
            )
            for method, own in itertools.groupby(
                [r for r in rows if r["task"] == task], lambda row: row["method"]
            )
        ]
        plots.draw(groups, tables.DOCS / "images" / f"{name}.png", dpi=85)


def shown(own: list[Row], key: str, others: list[Row] | None = None, unit: float = 1) -> str:
    values = [[row[key] / unit for row in rows] for rows in (own, others) if rows is not None]
    mean, low, high = interval(*values)
    return f"{mean:{'+' if others else ''}.1f} ({low:.1f} to {high:.1f})"


def compared(own: list[Row], others: list[Row] | None = None) -> Row:
    return {
        "return": shown(own, "return", others),
        "thousand steps to the limits": shown(own, "steps_to_limits", others, 1000),
        "mean violation": shown(own, "mean_violation", others),
    }


def by_method(*sweeps: str) -> dict[tuple[str, str], list[Row]]:
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in sorted(tables.read("paper-runs"), key=lambda row: row["task"]):
        if row["sweep"] in sweeps:
            groups.setdefault((row["task"], row["method"]), []).append(row)
    return groups


def methods(*sweeps: str) -> list[Row]:
    return [
        {
            "task": task,
            "method": method,
            "certified": f"{sum(r['certified'] for r in own)} of {len(own)}",
            **compared(own),
        }
        for (task, method), own in by_method(*sweeps).items()
    ]


def differences() -> list[Row]:
    groups = by_method("figure")
    pairs = ("AR-CPO", "PDO as published"), ("AR-CPO", "PDO at equal KL")
    return [
        {
            "task": task,
            "difference": f"{ours} less {theirs}",
            **compared(groups[task, ours], groups[task, theirs]),
        }
        for task, (ours, theirs) in itertools.product(TASKS, pairs)
    ]


def effects() -> list[Row]:
    """The four settings with an ingredient, less the four without."""
    rows = [
        r
        for r in tables.read("paper-runs")
        if r["sweep"] == "ablation" and r["method"] not in ("PID", "default duals")
    ]
    lines = []
    for task, name in itertools.product(TASKS, INGREDIENTS):
        on, off = (
            [r for r in rows if r["task"] == task and (name in r["method"]) == used] for used in (True, False)
        )
        if on:
            lines.append({"task": task, "adding": name, **compared(on, off)})
    return lines


def outputs() -> list[Row]:
    lines = []
    for task, name in itertools.product(TASKS, ("last", "output")):
        own = by_method("figure")[task, "AR-CPO"]
        within = f"{sum(row[f'{name}_cost'] <= 50 for row in own)} of {len(own)}"
        scores = {"return": shown(own, f"{name}_return"), "larger cost": shown(own, f"{name}_cost")}
        lines.append({"task": task, "policy": name, **scores, "within the limits": within})
    return lines


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--collect", type=Path, metavar="DIR", help="first rebuild the tables from the sweeps in DIR"
    )
    if folder := parser.parse_args().collect:
        collect(folder)
    draw()
