"""A quick sample of `make conformance`."""

from dataclasses import replace

import pytest
from conformance import faults, routes
from conformance.combinations import draw


@pytest.mark.parametrize("seed", [*range(15), 1071])  # the last exports a sampler that ONNX gets wrong
@pytest.mark.slow
def test_the_report_agrees_with_a_plain_loop_that_plays_the_deployed_policy(seed):
    outcome = routes.check(draw(seed))
    assert outcome.kind == "agrees" or "deterministic=True" in outcome.detail, outcome


def test_it_notices_when_names_are_matched_by_position(monkeypatch):
    combination = replace(
        draw(0), costs="vector", limits="reordered", route="certify", kinds=("plain", "plain")
    )
    assert routes.check(combination).kind == "agrees"
    monkeypatch.setattr("safe_acrobot.agents.training.constrained.constrained.replace", forgetting_the_layout)
    assert routes.check(combination).kind == "disagrees"


def forgetting_the_layout(instance, **changes):
    changes.pop("cost_layout", None)
    return replace(instance, **changes)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_an_ill_behaved_env_gets_its_true_figures_or_a_refusal_that_names_its_fault(seed):
    outcome = faults.check_faults(faults.draw_faults(seed))
    assert outcome.kind in ("agrees", "refused"), outcome


@pytest.mark.parametrize(
    "fault", [{"skip": "repeat, last"}, {"lives": "EpisodicLifeEnv"}, {"reuse": True}, {"rewards": "clipped"}]
)
@pytest.mark.parametrize("route", ["evaluate", "callback", "ARCPO"])
def test_it_notices_when_envs_are_taken_on_trust(fault, route, monkeypatch):
    sound = {"skip": None, "lives": None, "reuse": False, "rewards": None, "nan": False, "starts": "random"}
    set_up = faults.Faults(0, "DummyVecEnv", "own cost", **sound | fault, kind="plain", route=route)
    assert faults.check_faults(set_up).kind == "agrees"
    monkeypatch.setattr("safe_acrobot.wrappers.steps.in_each_env", lambda *_: [])
    assert faults.check_faults(set_up).kind != "agrees"
