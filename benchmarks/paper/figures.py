"""The paper's experiment: figures and comparisons, from the per-seed tables alone."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import tables
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from paper.collect import COSTS, CURVES, LIMIT, WITH_OUTPUTS, Row
from safe_acrobot.scripts import plots
from safe_acrobot.scripts.comparison import interval

TASKS = {"SafeAcrobot-v0": "default", "SafeAcrobotReference-v0": "reference"}
INGREDIENTS = "entropy", "regularisation", "acceleration"
BASELINES = "PID", "default duals"
SEARCHES = {"search": "AR-CPO", "search-pdo": "PDO"}
# column: (heading, unit)
MEASURES = {
    "return": ("return", 1),
    "steps_to_limits": ("thousand steps to the limits", 1000),
    "mean_violation": ("mean violation", 1),
}


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def rows_of(sweep: str | None, table: str = "paper-runs") -> list[Row]:
    return sorted((r for r in tables.read(table) if sweep in (None, r["sweep"])), key=lambda r: r["task"])


def mean(rows: list[Row], key: str) -> float:
    return float(np.mean([row[key] for row in rows]))


def shown(key: str, *samples: list[Row], unit: float = 1, sign: str = "") -> str:
    """The mean of one sample, or the first's minus the second's."""
    middle, low, high = interval(*([row[key] / unit for row in rows] for rows in samples))
    return f"{middle:{sign}.1f} ({low:.1f} to {high:.1f})"


def measured(*samples: list[Row], sign: str = "") -> Row:
    return {name: shown(key, *samples, unit=unit, sign=sign) for key, (name, unit) in MEASURES.items()}


def share(flags: list[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}"


def methods(sweep: str) -> list[Row]:
    return [
        {
            "task": TASKS[task],
            "method": method,
            "certified": share([r["certified"] for r in group]),
            **measured(group),
        }
        for (task, method), group in grouped(rows_of(sweep), "task", "method").items()
    ]


def differences(sweep: str, *pairs: tuple[str, str]) -> list[Row]:
    groups = grouped(rows_of(sweep), "task", "method")
    return [
        {"task": name, "difference": f"{a} minus {b}", **measured(groups[task, a], groups[task, b], sign="+")}
        for task, name in TASKS.items()
        for a, b in pairs
    ]


def effects() -> list[Row]:
    """For each seed, the four settings with an ingredient minus the four without. The seeds are the sample."""

    def effect(rows: list[Row], name: str) -> Row:
        on, off = ([row for row in rows if (name in row["method"]) == used] for used in (True, False))
        return {key: mean(on, key) - mean(off, key) for key in MEASURES}

    factorial = [row for row in rows_of("ablation") if row["method"] not in BASELINES]
    return [
        {"task": TASKS[task], "adding": name}
        | measured([effect(group, name) for group in grouped(rows, "seed").values()], sign="+")
        for (task,), rows in grouped(factorial, "task").items()
        for name in INGREDIENTS
    ]


def outputs() -> list[Row]:
    return [
        {"task": TASKS[task], "method": method}
        | {f"{name}: return": shown(f"{name}_return", group) for name in ("last", "output")}
        | {
            f"{name}: within": share([r[f"{name}_cost"] <= LIMIT for r in group])
            for name in ("last", "output")
        }
        for (task, method), group in grouped(rows_of(None), "task", "method").items()
        if method in WITH_OUTPUTS
    ]


def searched(sweep: str) -> list[Row]:
    """Each setting's means, ranked as the sweep ranks them."""
    settings = [
        {"setting": method, "feasible": all(row["certified"] for row in group)}
        | {key: mean(group, key) for key in MEASURES}
        for (method,), group in grouped(rows_of(sweep, "paper-search"), "method").items()
    ]
    return sorted(settings, key=lambda row: (not row["feasible"], -row["return"]))


def leaders() -> list[Row]:
    return [
        {"method": name, "setting": row["setting"]}
        | {heading: row[key] / unit for key, (heading, unit) in MEASURES.items()}
        for sweep, name in SEARCHES.items()
        for row in searched(sweep)[:3]
    ]


def draw_curves(sweep: str) -> None:
    limits = {name.replace("cost", "limit"): np.array([LIMIT]) for name in COSTS}
    groups = [
        plots.Curves(
            method, [{key: np.array(r[key].split(), float) for key in CURVES} | limits for r in group], task
        )
        for (task, method), group in grouped(rows_of(sweep, "paper-curves"), "task", "method").items()
    ]
    plots.draw(groups, tables.DOCS / "images" / f"paper-{sweep}.png", dpi=90)


def draw_search() -> None:
    figure = Figure((7, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="steps to the limits", ylabel="return")
    for index, (sweep, name) in enumerate(SEARCHES.items()):
        look: dict[str, Any] = plots.style(index) | {"linestyle": "", "markersize": 4 + 2 * index}
        for (feasible,), group in grouped(searched(sweep), "feasible").items():
            label = name if feasible else f"{name}, not certified on every seed"
            points = ([row[key] for row in group] for key in ("steps_to_limits", "return"))
            axes.plot(*points, label=label, fillstyle="full" if feasible else "none", **look)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.spines[["top", "right"]].set_visible(False)
    below: Any = "outside lower center"
    figure.legend(loc=below, ncols=2, frameon=False)
    plots.save(figure, tables.DOCS / "images" / "paper-search.png", dpi=90)


if __name__ == "__main__":
    draw_curves("figure")
    draw_curves("winners")
    draw_search()
