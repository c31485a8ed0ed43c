import numpy as np
import pytest

from safe_acrobot.agents.training.off_policy.deployed import DeployedEpisodes


@pytest.mark.parametrize(("offset", "least", "most"), [(0, 0, 0.1), (-30, 0.9, 1), (30, 0.9, 1)])
def test_deployed_episodes_count_alone_where_they_differ_and_not_where_all_costs_drift(offset, least, most):
    rng = np.random.default_rng(0)
    episodes, alone = DeployedEpisodes(1), []
    for index in range(2000):
        is_deployed = index % 4 == 3
        cost = 100 + 50 * np.sin(index / 100) + rng.normal(0, 15) + offset * is_deployed
        episodes.note(np.array([[cost]]), np.array([is_deployed]))
        alone.append(episodes.count_alone(0.9))
    assert least <= np.mean(alone) <= most
    assert not episodes.count_alone(0.1)
