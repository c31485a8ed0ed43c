"""Return and each cost against steps. Lines differ in dash and marker as well as in colour."""

import itertools
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from safe_acrobot.agents.storage import atomic

FORMATS = ".png", ".svg", ".pdf"
COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#222222",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#888888",
)  # Okabe and Ito's
MAX_POINTS = 200
PLAIN_TEXT: Any = {"text.parse_math": False}  # for users' names; the ticks of a log axis need the parser
EDITABLE_TEXT: Any = {"svg.fonttype": "none", "pdf.fonttype": 42}


@dataclass(frozen=True)
class Curves:
    """The columns of progress.csv for each seed of one setting."""

    label: str
    seeds: list[dict[str, np.ndarray]]

    def band(self, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Steps, and the mean and standard deviation over seeds, as far as all of them have come."""
        seeds = [seed for seed in self.seeds if column in seed]
        shortest = min((seed["steps"] for seed in seeds), key=lambda steps: steps[-1])
        values = np.array([shortest, *(np.interp(shortest, seed["steps"], seed[column]) for seed in seeds)])
        parts = np.array_split(values, min(MAX_POINTS, len(shortest)), axis=1)
        steps, *each = np.array([part.mean(1) for part in parts]).T
        return steps, np.mean(each, 0), np.std(each, 0, ddof=int(len(each) > 1))


def style(index: int) -> dict[str, Any]:
    dashes = "-", "--", "-.", ":"
    return {
        "color": COLOURS[index % 8],
        "linestyle": dashes[index % 4],
        "marker": "os^DvPX*"[index % 8],
        "markersize": 4,
    }


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"a plot's name must end in {', '.join(FORMATS)}; found {path.name!r}")


def save(figure: Figure, path: Path, dpi: int = 150) -> None:
    check_format(path)
    with atomic(path) as partial, matplotlib.rc_context(EDITABLE_TEXT), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=dpi)


def _panel(axes: Any, groups: list[Curves], column: str) -> dict[str, Any]:
    """Returns the lines, by label."""
    lines, name = {}, column.removeprefix("cost/")
    for index, group in enumerate(groups):
        if any(column in seed for seed in group.seeds):
            steps, mean, deviation = group.band(column)
            label = textwrap.fill(
                group.label + (f" ({len(group.seeds)} seeds)" if len(group.seeds) > 1 else ""), 60
            )
            marks = index % max(1, len(steps) // 8), max(1, len(steps) // 8)
            (lines[label],) = axes.plot(steps, mean, markevery=marks, linewidth=1.3, **style(index))
            axes.fill_between(
                steps, mean - 2 * deviation, mean + 2 * deviation, color=COLOURS[index % 8], alpha=0.12, lw=0
            )
    seeds = [seed for group in groups for seed in group.seeds if column != "return"]
    for limit in {float(seed[f"limit/{name}"][-1]) for seed in seeds if f"limit/{name}" in seed}:
        lines["limit"] = axes.axhline(limit, color="black", linewidth=1, linestyle=(0, (8, 3)))
    axes.set(xlabel="steps", title="return" if column == "return" else textwrap.fill(f"cost: {name}", 36))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.spines[["top", "right"]].set_visible(False)
    return lines


def draw(groups: list[Curves], path: Path, dpi: int = 150) -> None:
    """Bands are two standard deviations over seeds."""
    found = itertools.chain.from_iterable(seed for group in groups for seed in group.seeds)
    columns = ["return", *dict.fromkeys(column for column in found if column.startswith("cost/"))]
    across, down = min(3, len(columns)), -(-len(columns) // 3)
    with matplotlib.rc_context(PLAIN_TEXT):
        figure = Figure((4 * across, 3.2 * down + 0.3 + 0.08 * len(groups)), layout="constrained")
        lines: dict[str, Any] = {}
        for index, column in enumerate(columns):
            lines |= _panel(figure.add_subplot(down, across, index + 1), groups, column)
        if lines:
            width = max(1, across * 40 // (max(map(len, lines)) + 8))
            below: Any = "outside lower center"
            figure.legend(list(lines.values()), list(lines), loc=below, ncols=width, frameon=False)
        save(figure, path, dpi)


def draw_convergence(history: np.ndarray, epsilon: float, path: Path) -> None:
    """`history` is a tabular `Solution`'s. Errors of 0 sit on the lower edge."""
    figure = Figure((5.5, 3.8), layout="constrained")
    axes = figure.add_subplot(
        yscale="log", xscale="log" if history[-1, 0] > 200 else "linear", xlabel="iteration"
    )
    for index, name in enumerate(("proven gap", "violation")):
        axes.plot(history[:, 0], np.maximum(history[:, index + 1], epsilon / 100), label=name, **style(index))
    axes.axhline(epsilon, color="black", linewidth=1, linestyle=(0, (8, 3)), label="epsilon")
    axes.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    save(figure, path)
