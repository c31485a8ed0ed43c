import numpy as np
import pytest

from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.report.bounds import ConfidenceBounds
from safe_acrobot.agents.testing.certificate.estimates import Estimates
from safe_acrobot.agents.testing.certificate.selection import best_candidate, select


def episodes_with(episode_return, mean_cost):
    """400 episodes, whose mean cost has a standard error of 0.05."""
    costs = mean_cost + np.tile([-1.0, 1.0], 200)
    return Episodes(np.column_stack([np.full(400, episode_return), costs, np.ones(400)]))


@pytest.mark.parametrize(("safer_return", "weights"), [(98, [0, 1]), (96, [1, 0])])
def test_a_candidate_that_is_surer_to_pass_is_taken_only_if_it_costs_little_return(safer_return, weights):
    samples = [episodes_with(100, 9.67), episodes_with(safer_return, 7)]
    bounds = ConfidenceBounds(Limits([10]), np.full(1, np.inf))
    estimates = Estimates(samples, np.array([[10.67], [8]]), bounds, 400)
    assert select(estimates, best_candidate).tolist() == weights
