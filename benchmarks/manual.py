"""Rewrites each table in the manual from the per-seed data, so that no figure is typed by hand."""

import re
from collections.abc import Callable

import tables
from exact import convex, rates, tabular_speed
from paper import figures as paper
from returns import presets
from robots import results as robots
from suite import summary as suite

from safe_acrobot.scripts.comparison import as_text


def columns(name: str, *kept: str) -> str:
    return as_text([{key: row[key] for key in kept} for row in tables.read(name)], 3)


DERIVED: dict[str, Callable[[], str]] = {
    "suite": suite.main_table,
    "suite-tasks": suite.by_task,
    "velocity": robots.summary,
    "exact-speed": tabular_speed.summary,
    "convex": convex.summary,
    "presets": presets.summary,
    "speed": lambda: columns("speed", "case", "speed_ratio", "ours_per_second", "processor"),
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


def filled(text: str) -> str:
    def table(match: re.Match[str]) -> str:
        name = match[1]
        body = DERIVED[name]() if name in DERIVED else as_text(tables.read(name))
        return f"<!-- table {name} -->\n\n{body}\n\n<!-- end -->"

    return re.sub(r"<!-- table (\S+) -->.*?<!-- end -->", table, text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in tables.DOCS.glob("*.md"):
        page.write_text(filled(page.read_text("utf-8")), "utf-8")
