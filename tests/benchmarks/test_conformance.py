"""A quick sample of `make conformance`."""

from dataclasses import replace

import pytest
from conformance import routes
from conformance.combinations import draw


@pytest.mark.parametrize("seed", [*range(15), 1071])  # the last exports a sampler that ONNX gets wrong
def test_the_report_agrees_with_a_plain_loop_that_plays_the_deployed_policy(seed):
    outcome = routes.check(draw(seed))
    assert outcome.kind == "agrees" or "deterministic=True" in outcome.detail, outcome


def test_it_notices_when_names_are_matched_by_position(monkeypatch):
    combination = replace(
        draw(0), costs="vector", limits="reordered", route="certify", kinds=("plain", "plain")
    )
    assert routes.check(combination).kind == "agrees"
    monkeypatch.setattr("safe_acrobot.agents.constrained.constrained.replace", forgetting_the_layout)
    assert routes.check(combination).kind == "disagrees"


def forgetting_the_layout(instance, **changes):
    changes.pop("cost_layout", None)
    return replace(instance, **changes)
