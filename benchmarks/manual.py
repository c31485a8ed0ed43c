"""Rewrites each table, example and printed output in the docs from its source, so that none is typed by hand."""

import re
from collections.abc import Callable
from typing import Any

import tables
from exact import convex, rates, tabular_speed
from field import ablation as field_ablation
from field import ranges
from field import summary as field
from field.tasks import LONG
from paper import figures as paper
from returns import presets
from robots import ablation as robots_ablation
from robots import results as robots
from selection import variants as selection
from suite import clipped_start, comparisons
from suite import summary as suite

from safe_acrobot.scripts.comparison import as_text

# For the tables that are shown row by row: the columns to show, and their headings.
HEADINGS = {
    "deploy": {
        "env": "env",
        "seed": "seed",
        "mixture": "return of the mixture",
        "greedy_network": "return of one network",
        "certified": "certified",
        "errors_apart": "difference in onnxruntime",
    },
    "exact-horizon": {
        "horizon": "horizon",
        "seed": "seed",
        "seconds": "seconds",
        "peak_mb": "peak memory (MB)",
        "highs": "HiGHS's seconds",
        "ratio": "speed-up",
    },
    "exact-growth": {
        "states": "states",
        "transitions": "transitions",
        "seconds": "seconds",
        "peak_mb": "peak memory (MB)",
        "iterations": "iterations",
        "gap": "proven gap",
    },
    "memory": {"steps": "steps", "peak_mb": "peak memory (MB)"},
    "off-policy": {
        "algorithm": "algorithm",
        "task": "task",
        "limited": "trained with the limit",
        "seed": "seed",
        "return": "return",
        "cost": "cost",
        "certified": "certified",
    },
    "risks": {
        "env": "env",
        "seed": "seed",
        "return": "return",
        "largest_share": "fraction of episodes over a limit",
        "largest_bound": "its upper bound",
        "certified": "certified",
    },
    "speed": {
        "case": "ours / the peer",
        "speed_ratio": "ratio of speeds",
        "ours_per_second": "our rate per second",
    },
    "stock-ppo": {
        "seed": "seed",
        "return": "return",
        "first_link": "first cost",
        "second_link": "second cost",
        "feasible": "limits met",
        "return_after_certify": "return after `certify`",
        "certified": "certified",
    },
}


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return value


def stored_table(name: str) -> str:
    rows = tables.read(name)
    headings = HEADINGS.get(name, {column: column for column in rows[0]})
    return as_text([{heading: _cell(row[column]) for column, heading in headings.items()} for row in rows], 3)


def sweep_speed() -> str:
    seconds: dict[float, list[float]] = {}
    for row in tables.read("sweep-speed"):
        seconds.setdefault(row["workers"], []).append(row["seconds"])
    means = {workers: sum(times) / len(times) for workers, times in sorted(seconds.items())}
    return as_text(
        [{"workers": n, "seconds": mean, "speed-up": means[1] / mean} for n, mean in means.items()], 3
    )


def examples() -> str:
    return as_text(
        [
            {
                "example": name,
                "each seed's return": tables.each_seed(rows),
                "seconds": round(sum(row["seconds"] for row in rows) / len(rows)),
            }
            for (name,), rows in tables.grouped("examples", "example").items()
        ]
    )


def headline() -> str:
    """The README's table."""
    quick = [row for row in tables.read("presets") if row["preset"] == "quick"]
    groups = {
        "The example above": [row for row in tables.read("examples") if row["example"] == "add_a_limit"],
        "`make train`: the Acrobot, 20M steps": quick,
    }
    for task in "Hopper", "HalfCheetah", "Swimmer", "PointGoal1":
        groups[f"`ARCPO` on {task}, 3M steps"] = robots.rows_of("robots", task)
    return as_text(
        [
            {
                "what was run": title,
                "seeds": len(runs),
                "certified": sum(run["certified"] for run in runs),
                "lowest return": min(run["return"] for run in runs),
                "highest return": max(run["return"] for run in runs),
            }
            for title, runs in groups.items()
        ],
        3,
    )


DERIVED: dict[str, Callable[[], str]] = {
    "suite": suite.main_table,
    "suite-sequential": suite.sequential_table,
    "suite-tasks": suite.by_task,
    "ablation": lambda: as_text(comparisons.ablation()),
    "field": field.agent_table,
    "field-on-policy": lambda: field.agent_table("ARCPO", LONG),
    "field-methods": field.comparison,
    "field-ranges": ranges.summary,
    "field-ablation": field_ablation.summary,
    "clipped-start": clipped_start.summary,
    "robots-ablation": robots_ablation.summary,
    "selection": selection.summary,
    "penalties": lambda: as_text(comparisons.against_penalties()),
    "lagrangian": lambda: as_text(comparisons.against_lagrangian()),
    "examples": examples,
    "headline": headline,
    "velocity": lambda: robots.summary("velocity"),
    "navigation": lambda: robots.summary("navigation"),
    "sweep-speed": sweep_speed,
    "exact-speed": tabular_speed.summary,
    "convex": convex.summary,
    "presets": presets.summary,
    "exact-slopes": rates.slopes,
    "paper-methods": lambda: as_text(paper.methods("figure")),
    "paper-differences": lambda: as_text(
        paper.differences("figure", ("AR-CPO", "PDO as published"), ("AR-CPO", "PDO at equal KL"))
    ),
    "paper-leaders": lambda: as_text(paper.leaders()),
    "paper-winners": lambda: as_text(paper.methods("winners")),
    "paper-winner-differences": lambda: as_text(
        paper.differences(
            "winners",
            ("AR-CPO tuned", "PDO tuned"),
            ("AR-CPO tuned", "PDO at AR-CPO's KL and step"),
            ("AR-CPO at PDO's KL and step", "PDO tuned"),
        )
    ),
    "paper-ablation": lambda: as_text(paper.methods("ablation")),
    "paper-effects": lambda: as_text(paper.effects()),
    "paper-outputs": lambda: as_text(paper.outputs()),
}


def _block(kind: str, name: str) -> str:
    if kind == "example":
        source = (tables.DOCS.parent / "examples" / f"{name}.py").read_text("utf-8")
        without_docstring = source.split("\n\n", 1)[1]
        return f"```python\n{without_docstring}```"
    if kind == "output":
        return f"```text\n{(tables.DOCS / 'data' / f'{name}.txt').read_text('utf-8')}```"
    return DERIVED[name]() if name in DERIVED else stored_table(name)


def filled(text: str) -> str:
    """A page with each block between `<!-- KIND NAME -->` and `<!-- end -->` made again."""
    return re.sub(
        r"<!-- (table|example|output) (\S+) -->.*?<!-- end -->",
        lambda match: f"<!-- {match[1]} {match[2]} -->\n\n{_block(match[1], match[2])}\n\n<!-- end -->",
        text,
        flags=re.DOTALL,
    )


if __name__ == "__main__":
    for page in tables.DOCS.parent / "README.md", *tables.DOCS.glob("*.md"):
        page.write_text(filled(page.read_text("utf-8")), "utf-8")
