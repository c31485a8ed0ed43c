"""Runs grouped by setting, ranked, with bootstrap intervals over seeds."""

import csv
import io
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from safe_acrobot.agents.storage import check_version, read_json, reading
from safe_acrobot.scripts.runs.folder import MARK, RunFolder

SWEEP_MARK = "sweep.json"
RESAMPLES = 10_000


def interval(values: Sequence[float], others: Sequence[float] | None = None) -> tuple[float, float, float]:
    """The mean, or the difference of means, and its 95% percentile-bootstrap interval; NaN for one seed."""
    rng = np.random.default_rng(0)
    samples = [np.array(values)] + ([] if others is None else [-np.array(others)])
    mean = sum(float(sample.mean()) for sample in samples)
    if min(map(len, samples)) < 2:
        return mean, np.nan, np.nan
    means = sum(rng.choice(sample, (RESAMPLES, len(sample))).mean(1) for sample in samples)
    low, high = np.percentile(means, [2.5, 97.5])
    return mean, float(low), float(high)


@dataclass
class Setting:
    label: str
    runs: list[RunFolder] = field(default_factory=list)
    planned: int = 0

    @property
    def task(self) -> str:
        return self.runs[0].config.env if self.runs else ""

    @property
    def method(self) -> str:
        """The label without the env, which is the same for this setting on every task."""
        env = re.escape(f"env={self.task}")
        return re.sub(rf"\b{env}, |(, )?\b{env}$", "", self.label).rstrip(": ") or "base"

    def returns(self) -> list[float]:
        return [run.report()["mean_return"] for run in self.runs if run.finished]

    def row(self) -> dict[str, Any]:
        """`feasible` needs every planned seed to be finished and certified."""
        reports = [run.report() for run in self.runs if run.finished]
        certified = sum(report["feasible"] for report in reports)
        row = {"setting": self.label, "feasible": certified == self.planned, "seeds": self.planned}
        row |= {"finished": len(reports), "certified": certified}
        if reports:
            returns = [report["mean_return"] for report in reports]
            row |= zip(("mean_return", "return_low", "return_high"), interval(returns), strict=True)
            costs = np.mean([report["mean_costs"] for report in reports], 0).tolist()
            row |= {f"cost/{name}": cost for name, cost in zip(reports[0]["cost_names"], costs, strict=True)}
        return row


Ranking = list[tuple[Setting, dict[str, Any]]]


def ranked(settings: list[Setting]) -> Ranking:
    """By return among the settings that met their limits. The others follow, with no rank."""
    pairs = [(setting, setting.row()) for setting in settings]
    pairs.sort(key=lambda pair: (not pair[1]["feasible"], -pair[1].get("mean_return", -np.inf)))
    return [
        (s, {"rank": place if row["feasible"] else None, **row}) for place, (s, row) in enumerate(pairs, 1)
    ]


def compared(pairs: Ranking) -> list[dict[str, Any]]:
    """The rows, each with its return minus that of the first setting on the same task."""
    firsts: dict[str, Setting] = {}
    rows = []
    for setting, row in pairs:
        first = firsts.setdefault(setting.task, setting)
        returns = setting.returns()
        if first is not setting and returns and (others := first.returns()):
            names = "vs_first", "vs_first_low", "vs_first_high"
            row = row | dict(zip(names, interval(returns, others), strict=True))
        rows.append(row)
    return rows


def label_of(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{name}={v if isinstance(v, str) else json.dumps(v, default=str)}" for name, v in values.items()
    )


def sweep_settings(path: Path) -> list[Setting]:
    plan = read_json(path / SWEEP_MARK)
    settings = dict[str, Setting]()
    check_version(plan.get("format"), path)
    with reading(path / SWEEP_MARK):
        for name, label in plan["runs"].items():
            setting = settings.setdefault(label, Setting(label))
            setting.planned += 1
            if (path / name / MARK).exists():
                setting.runs.append(RunFolder(path / name))
    return list(settings.values())


def gather(paths: Sequence[Path]) -> list[Setting]:
    """From sweeps, runs, and folders of runs. Runs that differ only in their seed are one setting."""
    settings = list[Setting]()
    runs = list[RunFolder]()
    for path in dict.fromkeys(paths):
        if (path / SWEEP_MARK).exists():
            found = sweep_settings(path)
            settings += (
                [Setting(f"{path.name}: {s.label}", s.runs, s.planned) for s in found]
                if len(paths) > 1
                else found
            )
        else:
            inside = [] if (path / MARK).exists() else sorted(mark.parent for mark in path.glob(f"*/{MARK}"))
            runs += map(RunFolder, inside or [path])
    values = [{**run.config.values(), "seed": 0} for run in runs]
    names = dict.fromkeys(name for run_values in values for name in run_values)
    varied = [name for name in names if len({repr(each[name]) for each in values if name in each}) > 1]
    # A key that only some runs of one algorithm have, such as max_cost, sets them apart too.
    varied += [
        name
        for name in names
        if name not in varied
        and any(a["algo"] == b["algo"] and name in a and name not in b for a in values for b in values)
    ]
    loose: dict[str, Setting] = {}
    for run, run_values in zip(runs, values, strict=True):
        label = label_of({name: run_values[name] for name in varied if name in run_values}) or run.config.algo
        setting = loose.setdefault(label, Setting(label))
        setting.runs.append(run)
        setting.planned += 1
    return settings + list(loose.values())


def _cells(rows: list[dict[str, Any]], digits: int) -> list[list[str]]:
    def cell(value: object) -> str:
        if isinstance(value, float):
            if np.isnan(value):
                return ""
            return f"{value:.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"
        return "" if value is None else str(value)

    columns = list(dict.fromkeys(name for row in rows for name in row))
    return [columns, *([cell(row.get(name)) for name in columns] for row in rows)]


def as_csv(rows: list[dict[str, Any]], digits: int = 8) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def defused(value: object) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        _cells([{k: defused(v) for k, v in r.items()} for r in rows], digits)
    )
    return text.getvalue()


def as_text(rows: list[dict[str, Any]], digits: int = 4) -> str:
    """Aligned, and valid as a Markdown table."""
    header, *body = _cells(rows, digits)
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    lines = header, ["-" * width for width in widths], *body
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
