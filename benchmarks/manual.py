"""Rewrites each table in the manual from the per-seed data, so that no figure is typed by hand."""

import re
from collections.abc import Callable

import exact_rates
import paper
import suite
import tables

from safe_acrobot.scripts.comparison import as_text

DERIVED: dict[str, Callable[[], str]] = {
    "suite": suite.summary,
    "suite-rivals": suite.rivals,
    "exact-slopes": exact_rates.slopes,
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
    page = tables.DOCS / "results.md"
    page.write_text(filled(page.read_text("utf-8")), "utf-8")
