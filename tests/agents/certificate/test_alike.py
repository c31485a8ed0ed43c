import numpy as np

from safe_acrobot.agents.certificate.alike import borrowed


def test_the_luckiest_of_equal_members_is_put_back_among_them():
    rng = np.random.default_rng(0)
    scores = [rng.normal(50, 30, 40) for _ in range(30)]
    means = np.array([own.mean() for own in scores])
    lucky = means.argmin()
    assert means[lucky] < 42 and means[lucky] + borrowed(scores).luck[lucky] > 46


def test_a_member_that_truly_differs_keeps_its_mean():
    rng = np.random.default_rng(0)
    scores = [rng.normal(mean, 2, 200) for mean in (10, 48, 50, 50, 52)]
    assert borrowed(scores).luck[0] == 0
    assert borrowed(scores).variance[0] == scores[0].var()


def test_the_slips_of_its_like_count_against_a_member_until_it_has_gone_long_without():
    slipping = np.append(np.ones(98), [101, 101])
    luck, variance = borrowed([slipping, np.ones(20), np.ones(5000), np.zeros(20)])
    assert luck[1] > 0 and variance[1] > 1.5 * variance[2] > 0
    assert luck[3] == variance[3] == 0
