import numpy as np
import pytest

from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.agents.training.controller.temperature import Temperature

LOG_PROBS = np.random.default_rng(0).normal(size=1000)


def std_factors(advantages, progress, **settings):
    temperature = Temperature(DualSettings(**settings))
    factors = []
    for point in progress:
        temperature.anneal(point, rounds=100, unit=1.0)
        factors.append(temperature.std_factor(advantages, LOG_PROBS))
    return np.array(factors)


@pytest.mark.parametrize("rollouts", [10, 1000])
def test_costly_noise_falls_tenfold_over_a_run_of_any_length(rollouts):
    assert std_factors(LOG_PROBS, np.linspace(0, 1, rollouts)).prod() == pytest.approx(0.1)


def test_noise_does_not_jump_when_a_run_is_joined_late_or_starts_again():
    assert std_factors(LOG_PROBS, [0.5, 1.0, 0.0, 0.5]) == pytest.approx([1.0, 0.1**0.5, 1.0, 0.1**0.5])


@pytest.mark.parametrize(
    ("advantages", "settings"),
    [(-LOG_PROBS, {}), (LOG_PROBS, {"temperature": 0.1}), (LOG_PROBS, {"schedule": "paper"})],
)
def test_noise_stays_if_it_pays_or_the_schedule_is_not_the_default(advantages, settings):
    assert (std_factors(advantages, np.linspace(0, 1, 10), **settings) == 1).all()
