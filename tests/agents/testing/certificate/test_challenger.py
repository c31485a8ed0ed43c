from dataclasses import replace

import numpy as np
from known import Arms, arms

from safe_acrobot.agents import Limit, certify

PEAKS = np.array([*np.linspace(2, 5, 16), 8.5, 9.9, 10.5, 12])  # each member's mean, which is also its return


def reports_on_peaks(episodes, **budget):
    """The first phases give each member too few episodes for a count of events to tell them apart."""

    def draw(rng, pulled):
        return PEAKS[pulled], PEAKS[pulled] + rng.normal(0, 0.3, len(pulled))

    policy = arms(np.full(len(PEAKS), 1 / len(PEAKS)))
    policy.setup = replace(policy.setup, lengths=(1, 1))
    limits = [Limit(10, risk=0.05)]
    return [
        certify(policy, Arms(draw, len(PEAKS)), episodes, limits, seed, single=True, **budget)[1]
        for seed in range(6)
    ]


def test_a_test_of_fixed_size_finds_a_better_member_whose_peaks_are_well_under_the_threshold():
    reports = reports_on_peaks(150)
    assert all(report.feasible for report in reports)
    assert sum(report.mean_return == 8.5 for report in reports) >= 5


def test_spare_steps_go_to_a_better_member_whose_peaks_are_well_under_the_threshold():
    reports = reports_on_peaks(None, max_steps=2000)
    assert all(report.feasible and report.test_steps <= 2000 for report in reports)
    assert sum(report.mean_return == 8.5 for report in reports) >= 5
