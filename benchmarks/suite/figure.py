"""Draws the return and the constraint violation during training, for each task of the suite."""

import math

import numpy as np
import tables
from matplotlib.figure import Figure

from safe_acrobot.scripts import plots
from suite.tasks import HELD_OUT, TASKS

COLUMNS = 9
COLOURS = {"ARCPO": "#0072b2", "PPO": "#d55e00"}
QUANTITIES = {
    "returns": ("return / optimum", 1, (0, 1.5)),
    "violations": ("(cost - limit) / limit", 0, (-1, 1)),
}


def draw() -> None:
    runs = tables.read("suite-curves")
    n_blocks = math.ceil(len(TASKS) / COLUMNS)
    figure = Figure((15, 3.4 * n_blocks), layout="constrained")
    panels = figure.subplots(2 * n_blocks, COLUMNS, sharey="row")
    lines = {}
    for place, task in enumerate(TASKS):
        block, column = divmod(place, COLUMNS)
        pair = panels[2 * block : 2 * block + 2, column]
        for axes, (quantity, (label, level, limits)) in zip(pair, QUANTITIES.items(), strict=True):
            for run in (run for run in runs if run["task"] == task):
                steps = np.array(run["steps"].split(), float) / 1000
                values = np.array(run[quantity].split(), float)
                (lines[run["algorithm"]],) = axes.plot(
                    steps, values, color=COLOURS[run["algorithm"]], linewidth=0.8
                )
            axes.axhline(level, color="black", linewidth=0.8, linestyle="--")
            axes.set(ylim=limits, ylabel=label if column == 0 else None)
        pair[0].set_title(f"{task}\n(held out)" if task in HELD_OUT else task, fontsize=10)
    figure.supxlabel("thousand steps")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=2, frameon=False)
    plots.save(figure, tables.DOCS / "images" / "suite-training.png", 80)


if __name__ == "__main__":
    draw()
