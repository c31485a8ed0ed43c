"""The ablations turn off rules that exist, and the replay of recorded episodes gives known results."""

import ast
import functools
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest
import tables
from field.ablation import PARTS
from selection import replay
from selection import variants as selection
from suite.variants import VARIANTS

from safe_acrobot.agents.policy.snapshots.member import Member

RULES = {name: variant for name, variant in VARIANTS.items() if name.startswith("without-")}


PATCHED = [*(RULES | selection.VARIANTS).values(), *PARTS.values()]


@pytest.mark.parametrize("target", sorted({target for variant in PATCHED for target in variant.patches}))
def test_each_patch_reaches_the_code_that_uses_it(target):
    """A name that is read only as a module loads, or that another module has imported, would keep its old value."""
    path, name = f"safe_acrobot.agents.{target}".rsplit(".", 1)
    owner = pkgutil.resolve_name(path)
    assert hasattr(owner, name)
    read_in_functions = {
        getattr(node, "id", getattr(node, "attr", None))
        for file in (Path(__file__).parents[2] / "agents").rglob("*.py")
        for node in nodes_in_functions(file)
    }
    assert name in read_in_functions
    copies = f"from {path} import .*\\b{name}\\b"
    assert not any(
        re.search(copies, file.read_text()) for file in (Path(__file__).parents[2] / "agents").rglob("*.py")
    )


@functools.cache
def nodes_in_functions(file):
    functions = [node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.FunctionDef)]
    return [node for function in functions for statement in function.body for node in ast.walk(statement)]


def test_without_the_archive_a_run_whose_only_safe_member_is_archived_is_not_certified(monkeypatch):
    rows = {}
    monkeypatch.setattr(tables, "record", lambda name, row, keys: rows.update({row["variant"]: row}))
    monkeypatch.setattr(replay, "TESTS", 2)
    means = np.array([[4.0, 10.0], [8.0, 900.0], [7.0, 900.0]])  # each member's return and cost
    record = means[:, None] + np.random.default_rng(0).uniform(-0.1, 0.1, (3, 50, 2))
    members = [Member(round=index) for index in range(3)]
    replay.compare(
        members, np.array([0, 0.5, 0.5]), record, 1000, {"family": "robots", "task": "a", "seed": 1}
    )
    assert rows["defaults"]["certified"] == 2
    assert rows["defaults"]["score"] == pytest.approx(4 / 8, abs=0.02)
    assert rows["archive"]["certified"] == rows["archive"]["score"] == 0
