import numpy as np
from known import Arms, arms

from safe_acrobot.agents import certify
from safe_acrobot.agents.testing.certificate.shrinkage import shrink


def test_the_luckiest_of_equal_candidates_is_put_back_among_them():
    rng = np.random.default_rng(0)
    samples = [rng.normal(50, 30, 40) for _ in range(30)]
    lucky = np.argmin([sample.mean() for sample in samples])
    assert samples[lucky].mean() < 42
    assert shrink(samples)[0][lucky] > 46


def test_a_candidate_that_truly_differs_keeps_its_mean_and_variance():
    rng = np.random.default_rng(0)
    samples = [rng.normal(mean, 2, 200) for mean in (10, 48, 50, 50, 52)]
    means, variances = shrink(samples)
    assert means[0] == samples[0].mean()
    assert variances[0] == samples[0].var()


def test_a_neighbours_rare_violations_count_against_a_candidate_until_it_has_gone_long_without():
    with_violations = np.append(np.ones(98), [101, 101])
    means, variances = shrink([with_violations, np.ones(20), np.ones(5000), np.zeros(20)])
    assert means[1] > 1
    assert variances[1] > 1.5 * variances[2] > 0
    assert means[3] == variances[3] == 0


def test_certify_is_not_taken_in_by_the_luckiest_of_many_members_with_heavy_tails():
    costs = np.array([0, 30, 60, *[110] * 31])
    returns = np.array([-30_000, 460, 600, *[750] * 31])
    true_costs = []
    for seed in range(6, 12):
        env = Arms(lambda rng, arm: (rng.normal(returns[arm], 100), rng.gamma(0.45, costs[arm] / 0.45)), 34)
        policy, _ = certify(arms(np.full(34, 1 / 34)), env, 300, [100], seed)
        true_costs.append(policy.weights @ costs[policy.rounds])
    assert np.mean(true_costs) < 85  # the test's bound lies about 15 above the mean
