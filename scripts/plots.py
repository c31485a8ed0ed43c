"""Return and each cost against steps. Lines differ in dash and marker as well as in colour."""

import itertools
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from safe_acrobot.agents.constraints.limits import Limit
from safe_acrobot.agents.report.wording import quantity
from safe_acrobot.agents.storage import atomic
from safe_acrobot.scripts.comparison import Setting

FORMATS = ".png", ".svg", ".pdf"
# Okabe and Ito's, which the colour-blind can tell apart.
COLOURS = "#0072b2", "#d55e00", "#009e73", "#222222", "#cc79a7", "#e69f00", "#56b4e9", "#888888"
MAX_SHOWN = len(COLOURS)  # methods, and tasks
MAX_POINTS = 200
PLAIN_TEXT: Any = {"text.parse_math": False}  # for users' names; the ticks of a log axis need the parser
EDITABLE_TEXT: Any = {"svg.fonttype": "none", "pdf.fonttype": 42}


@dataclass(frozen=True)
class Curves:
    """The columns of progress.csv for each seed of one setting."""

    label: str
    seeds: list[dict[str, np.ndarray]]
    task: str = ""
    titles: dict[str, str] = field(default_factory=dict)  # for the costs whose limit is not a plain one

    def band(self, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Steps, and the mean and standard deviation over seeds, as far as all of them have come."""
        seeds = [seed for seed in self.seeds if column in seed]
        shortest = min((seed["steps"] for seed in seeds), key=lambda steps: steps[-1])
        values = np.array([shortest, *(np.interp(shortest, seed["steps"], seed[column]) for seed in seeds)])
        parts = np.array_split(values, min(MAX_POINTS, len(shortest)), axis=1)
        steps, *each = np.array([part.mean(1) for part in parts]).T
        return steps, np.mean(each, 0), np.std(each, 0, ddof=int(len(each) > 1))


def titles(report: dict[str, Any]) -> dict[str, str]:
    """What the curve of each cost shows, going by a run's report."""
    stated = {
        name: result["limit"]
        for name, result in report.get("limits", {}).items()
        if result["target"] is not None
    }
    limits = {name: Limit(**table) for name, table in stated.items()}
    return {name: f"{name}: {quantity(limit)}" for name, limit in limits.items() if not limit.is_plain}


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


@contextmanager
def _any_script() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        yield


def save(figure: Figure, path: Path, dpi: int = 150) -> None:
    check_format(path)
    with atomic(path) as partial, matplotlib.rc_context(EDITABLE_TEXT), _any_script():
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=dpi)


def _panel(axes: Axes, groups: list[Curves], column: str, labels: list[str]) -> dict[str | None, Any]:
    """Returns the lines by label, and a limit's under None. A label's place in `labels` gives its style."""
    lines = dict[str | None, Any]()
    name = column.removeprefix("cost/")
    for group in groups:
        if any(column in seed for seed in group.seeds):
            index = labels.index(group.label)
            steps, mean, deviation = group.band(column)
            gap = max(1, len(steps) // 8)
            marks = index * gap // len(labels), gap
            (lines[group.label],) = axes.plot(steps, mean, markevery=marks, linewidth=1.3, **style(index))
            axes.fill_between(
                steps, mean - 2 * deviation, mean + 2 * deviation, color=COLOURS[index % 8], alpha=0.12, lw=0
            )
    seeds = [seed for group in groups for seed in group.seeds if column != "return"]
    for limit in {float(seed[f"limit/{name}"][-1]) for seed in seeds if f"limit/{name}" in seed}:
        lines[None] = axes.axhline(limit, color="black", linewidth=1, linestyle=(0, (8, 3)))
    title = (
        " or ".join(sorted({group.titles[name] for group in groups if name in group.titles}))
        or f"cost: {name}"
    )
    axes.set(xlabel="steps", title="return" if column == "return" else textwrap.fill(title, 36))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.spines[["top", "right"]].set_visible(False)
    return lines


def _columns(groups: list[Curves]) -> list[str]:
    found = itertools.chain.from_iterable(seed for group in groups for seed in group.seeds)
    return ["return", *dict.fromkeys(column for column in found if column.startswith("cost/"))]


def _caption(label: str | None, groups: list[Curves]) -> str:
    if label is None:
        return "limit"
    counts = sorted({len(group.seeds) for group in groups if group.label == label})
    if counts[-1] > 1:
        label += f" ({' or '.join(map(str, counts))} seeds)"
    return textwrap.fill(label, 60)


def _add_legend(figure: Figure, key: list[tuple[Any, str]]) -> None:
    """Below the panels, in as many columns as fit. The figure grows to hold it."""
    below: Any = "outside lower center"
    width, height = figure.get_size_inches()
    for columns in range(len(key), 0, -1):
        figure.legends.clear()
        legend = figure.legend(*zip(*key, strict=True), loc=below, ncols=columns, frameon=False)
        with _any_script():
            box = legend.get_window_extent()
        # Inches, with margins
        wide = box.width / figure.dpi + 0.4
        high = box.height / figure.dpi + 0.1
        if wide <= width:
            break
    figure.set_size_inches(max(width, wide), height + high)


def draw(groups: list[Curves], path: Path, dpi: int = 150) -> None:
    """Each task has its own panels. Bands are two standard deviations over seeds."""
    tasks = {task: [g for g in groups if g.task == task] for task in sorted({g.task for g in groups})}
    labels = list(dict.fromkeys(g.label for g in groups))
    columns = list(map(_columns, tasks.values()))
    across = min(3, max(map(len, columns)))
    downs = [-(-len(names) // 3) for names in columns]
    with matplotlib.rc_context(PLAIN_TEXT):
        figure = Figure((4 * across, 3.2 * sum(downs)), layout="constrained")
        parts = figure.subfigures(len(tasks), squeeze=False, height_ratios=downs)[:, 0]
        lines: dict[str | None, Any] = {}
        for part, task, names, down in zip(parts, tasks, columns, downs, strict=True):
            if len(tasks) > 1:
                part.suptitle(task, fontweight="bold")
            for place, column in enumerate(names, 1):
                lines |= _panel(part.add_subplot(down, across, place), tasks[task], column, labels)
        if key := [(lines[label], _caption(label, groups)) for label in [*labels, None] if label in lines]:
            _add_legend(figure, key)
        save(figure, path, dpi)


def draw_settings(settings: list[Setting], path: Path) -> str | None:
    """Draws the first methods and tasks that fit, and says so. None if no run has finished a round."""
    methods = set[str]()
    tasks = set[str]()
    groups = list[Curves]()
    for setting in settings:
        fits = max(len(methods | {setting.method}), len(tasks | {setting.task})) <= MAX_SHOWN
        if fits and (seeds := list(filter(None, (run.progress() for run in setting.runs)))):
            methods.add(setting.method)
            tasks.add(setting.task)
            report = next((run.report() for run in setting.runs if run.finished), {})
            groups.append(Curves(setting.method, seeds, setting.task, titles(report)))
    if not groups:
        return None
    draw(sorted(groups, key=lambda group: group.label), path)  # so that styles do not follow the ranking
    if len(groups) < len(settings):
        return f"Wrote {path}, with {len(groups)} of the {len(settings)} settings."
    return f"Wrote {path}."


def draw_convergence(history: np.ndarray, epsilon: float | None, path: Path) -> None:
    """`history` is a tabular `Solution`'s. Errors of 0 sit on the lower edge."""
    figure = Figure((5.5, 3.8), layout="constrained")
    axes = figure.add_subplot(
        yscale="log", xscale="log" if history[-1, 0] > 200 else "linear", xlabel="iteration"
    )
    edge = epsilon / 100 if epsilon else 1e-9 * (history[:, 1:].max() or 1)
    for index, name in enumerate(("proven gap", "violation")):
        axes.plot(history[:, 0], np.maximum(history[:, index + 1], edge), label=name, **style(index))
    if epsilon:
        axes.axhline(epsilon, color="black", linewidth=1, linestyle=(0, (8, 3)), label="epsilon")
    axes.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    save(figure, path)
