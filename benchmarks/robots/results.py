"""Copies runs on the velocity tasks to the manual's tables, and draws their figure."""

import argparse
from pathlib import Path

import numpy as np
import tables
from matplotlib.figure import Figure

from safe_acrobot.scripts import plots
from safe_acrobot.scripts.comparison import as_text, gather

# OmniSafe's on-policy benchmark (Ji and others, 2024): PPO-Lag, and the best return within the limit.
PUBLISHED = {
    "Hopper": (962, 1716),
    "HalfCheetah": (2946, 2965),
    "Swimmer": (65, 91),
    "Walker2d": (2982, 3207),
    "Ant": (3262, 3262),
}
LIMIT = 25
POINTS = 30


def robot_of(env: str) -> str:
    return env.removeprefix("Safe").removesuffix("Velocity-v0")


def collect(folder: Path) -> None:
    curves = tables.read("velocity-curves")
    for run in (run for setting in gather([folder]) for run in setting.runs if run.finished):
        report = run.report()
        progress = run.progress()
        key = {"robot": robot_of(run.config.env), "algorithm": run.config.algo, "seed": run.config.seed}
        row = {"steps": report["steps"], "return": report["mean_return"], "cost": report["mean_costs"][0]}
        row |= {"bound": report["cost_upper_bounds"][0], "certified": report["feasible"]}
        tables.record("velocity", key | row | {"training_seconds": report["training_seconds"]}, tuple(key))
        curves = [old for old in curves if any(old[name] != value for name, value in key.items())]
        for rounds in np.array_split(np.arange(len(progress["steps"])), POINTS):
            curves.append(
                key | {name: progress[name][rounds].mean() for name in ("steps", "return", "cost/speed")}
            )
    tables.write("velocity-curves", curves, 4)


def summary() -> str:
    """Each seed's certified return."""
    lines = []
    for robot, (ppo_lag, best) in PUBLISHED.items():
        line: dict[str, object] = {"robot": robot}
        for algorithm, title in ("arcpo", "ARCPO"), ("ppo", "PPO with the callback"):
            own = [
                row
                for row in tables.read("velocity")
                if (row["robot"], row["algorithm"]) == (robot, algorithm)
            ]
            line[title] = ", ".join(f"{row['return']:.0f}" + "*" * (not row["certified"]) for row in own)
        lines.append(line | {"published PPO-Lag": ppo_lag, "best published": best})
    return as_text(lines)


def draw() -> None:
    figure = Figure((12, 4.6), layout="constrained")
    rows = tables.read("velocity-curves")
    panels = figure.subplots(2, len(PUBLISHED), sharex=True)
    for (robot, (ppo_lag, best)), top, bottom in zip(PUBLISHED.items(), *panels, strict=True):
        own = [row for row in rows if (row["robot"], row["algorithm"]) == (robot, "arcpo")]
        for seed in sorted({row["seed"] for row in own}):
            steps, returns, costs = np.array(
                [(row["steps"] / 1e6, row["return"], row["cost/speed"]) for row in own if row["seed"] == seed]
            ).T
            top.plot(steps, returns, color="C0", linewidth=1.2, label="ARCPO, one line for each seed")
            bottom.plot(steps, costs, color="C0", linewidth=1.2)
        top.axhline(best, color="C1", linestyle="--", label="best published, at 10M steps")
        top.axhline(ppo_lag, color="0.4", linestyle=":", label="published PPO-Lag")
        bottom.axhline(LIMIT, color="black", linewidth=1, linestyle=(0, (8, 3)), label="the limit")
        top.set(title=robot, ylim=(0, None))
        bottom.set(xlabel="million steps", ylim=(0, 4 * LIMIT))
    panels[0, 0].set_ylabel("return in training")
    panels[1, 0].set_ylabel("cost in training")
    key = {
        label: line
        for axes in panels.flat
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(key.values(), key, loc="outside upper center", ncols=4, frameon=False)
    plots.save(figure, tables.DOCS / "images" / "velocity.png", 110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dirs", type=Path, nargs="*", help="folders of runs; with none, it only draws")
    for folder in parser.parse_args().dirs:
        collect(folder)
    draw()
    print(summary())
