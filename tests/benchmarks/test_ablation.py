"""The ablations turn off rules that exist, and the replay of recorded episodes gives known results."""

import pkgutil

import numpy as np
import pytest
import tables
from selection import replay
from selection import variants as selection
from suite.variants import VARIANTS

from safe_acrobot.agents.policy.snapshots.member import Member

RULES = {name: variant for name, variant in VARIANTS.items() if name.startswith("without-")}


@pytest.mark.parametrize(
    "name", [name for name, variant in (RULES | selection.VARIANTS).items() if variant.patches]
)
def test_each_patch_replaces_something_that_the_package_has(name):
    variant = (RULES | selection.VARIANTS)[name]
    targets = [f"safe_acrobot.agents.{target}" for target in variant.patches]
    before = [pkgutil.resolve_name(target) for target in targets]
    with variant.patched():
        during = [pkgutil.resolve_name(target) for target in targets]
    assert all(old != new for old, new in zip(before, during, strict=True))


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
