"""The tables of the field benchmark."""

from typing import Any

import numpy as np
import tables

from field.tasks import FIELD, TASKS, Task
from safe_acrobot.scripts.comparison import as_text

KEYS = "task", "method", "seed"


def runs_of(task: str, method: str) -> list[dict[str, Any]]:
    return [row for row in tables.read("field") if (row["task"], row["method"]) == (task, method)]


def _returns(runs: list[dict[str, Any]]) -> str:
    """Each run's, with a star if it was not certified."""
    return ", ".join(f"{run['return']:.4g}{'' if run['certified'] else '*'}" for run in runs) or "not run"


def _best_penalty(task: str) -> list[dict[str, Any]]:
    """The runs of the penalty that was certified most often, and of those the one with the highest return."""
    methods = sorted({row["method"] for row in tables.read("field") if row["method"].startswith("penalty")})
    groups = [runs for method in methods if (runs := runs_of(task, method))]
    return max(
        groups,
        key=lambda runs: [np.mean([run[key] for run in runs]) for key in ("certified", "return")],
        default=[],
    )


def agent_table(method: str = "OffPolicyARCPO", tasks: dict[str, Task] = TASKS) -> str:
    rows = []
    for name, task in tasks.items():
        if runs := runs_of(name, method):
            means = {
                key: np.mean([run[key] for run in runs])
                for key in ("return", "excess", "test_steps", "seconds")
            }
            rows.append(
                {
                    "task": name,
                    "steps": f"{task.steps:,}",
                    "returns": _returns(runs),
                    "mean": f"{means['return']:.4g}",
                    "excess cost in training": f"{means['excess']:.0%}",
                    "steps of `certify`": f"{means['test_steps']:,.0f}",
                    "seconds of training": f"{means['seconds']:.0f}",
                }
            )
    return as_text(rows)


def comparison() -> str:
    columns = {
        "`OffPolicyARCPO`": "OffPolicyARCPO",
        "`ARCPO`": "ARCPO",
        "SAC or DQN with the callback": "callback",
    }
    return as_text(
        [
            {
                "task": task,
                **{heading: _returns(runs_of(task, method)) for heading, method in columns.items()},
                "best penalty by hand": _returns(_best_penalty(task)),
                "simple rule": _returns(runs_of(task, "rule")),
            }
            for task in FIELD
        ]
    )
