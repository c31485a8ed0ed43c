"""The report says when a limit that cost return went largely unused."""

import re

import numpy as np
import pytest
from suite import offer_envs

from safe_acrobot.agents import ARCPO, Limit, evaluate, load_policy
from safe_acrobot.agents.report import LimitReport, wording

NOTE = "unused, though its multiplier was above 0"


def result(limit, estimate, bound, was_binding=True):
    return LimitReport(limit, limit.threshold, estimate, bound, True, 0, 0, True, was_binding=was_binding)


@pytest.mark.parametrize(
    ("part", "expected"),
    [
        (result(Limit(400), 240, 260), "40% of this limit is unused.*overshot"),
        (result(Limit(400), 240, 390), "40% of this limit is unused.*a larger one"),
        (result(Limit(at_least=10), 15, 14), "50% of this limit is unused.*overshot"),
        (result(Limit(400), 350, 390), None),
        (result(Limit(400), 240, 260, was_binding=False), None),
        (result(Limit(0), -1, -0.5), None),
    ],
)
def test_what_is_said_depends_on_where_the_room_went(part, expected):
    text = "".join(wording.unused(part))
    assert re.search(expected, text) if expected else not text


@pytest.mark.filterwarnings("ignore")
def test_it_is_said_only_of_the_limit_that_training_ended_under_and_survives_a_file(tmp_path):
    def trained(limit):
        """A run that is moved to a policy which takes no offer."""
        agent = ARCPO("MlpPolicy", offer_envs.Offers(16), [limit], seed=0).learn(3000)
        policy = agent.output_policy
        for member in policy.members:
            member.tensors["action_net.bias"][0] = 100
        policy.save(tmp_path / "policy.safetensors")
        return load_policy(tmp_path / "policy.safetensors")

    def tested(policy, limit):
        return evaluate(policy, offer_envs.Offers(16), 200, [limit], seed=0, max_cost=20)

    policy = trained(4)
    report = tested(policy, 4)
    assert report.feasible and np.all(report.mean_costs == 0)
    assert f"100% of this limit is {NOTE}" in str(report)
    report.to_html(tmp_path / "page.html")
    assert NOTE in (tmp_path / "page.html").read_text("utf-8")
    assert NOTE not in str(tested(policy, 30))
    assert NOTE not in str(tested(trained(40), 40))
