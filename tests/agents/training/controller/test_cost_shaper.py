import numpy as np
import pytest

from safe_acrobot.agents import Limit, LimitWarning
from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.agents.training.controller import alerts
from safe_acrobot.agents.training.controller.cost_shaper import CostShaper
from safe_acrobot.agents.training.controller.schedule import Schedule


def test_a_round_needs_both_its_steps_and_its_episodes():
    schedule = Schedule(DualSettings(), 1)
    assert schedule.round_is_over(50, 4, 10_000) and schedule.round_is_over(2000, 4, 10**9)
    assert not schedule.round_is_over(49, 4, 10_000) and not schedule.round_is_over(50, 3, 10_000)
    assert schedule.round_is_over(500, 1, 10_000)  # a slow simulator's run has few episodes to spare


def test_the_warning_names_only_the_limits_that_were_missed():
    with pytest.warns(LimitWarning, match="heat costs 3, which is 2 over") as caught:
        alerts.warn_of_missed_limits(["heat", "noise"], np.array([3, 1]), Limits([1, 1]))
    assert "noise" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("limit", "shaped"),
    [
        (Limit(at_least=9), [[-1], [-4], [-2], [-5]]),
        (Limit(3, of="mean"), [[-2], [1], [-1], [2]]),
        (Limit(3, of="last"), [[0], [3], [-2], [3]]),
        (Limit(3, of="max"), [[0], [1], [0], [2]]),
        (Limit(6, risk=0.1), [[1, 0], [4, 0], [2, 1], [5, 0]]),
    ],
)
def test_each_kind_costs_at_the_steps_that_move_it(limit, shaped):
    signals = np.array([[[7.0, cost]] for cost in (1, 4, 2, 5)])
    found = CostShaper(Limits([limit]), 1.0).shape(signals, np.zeros((4, 1), bool))
    assert found[:, 0, 1:].tolist() == shaped and (found[..., 0] == 7).all()


@pytest.mark.parametrize(("limit", "sign"), [(Limit(10, of="max"), 1), (Limit(at_least=-10, of="min"), -1)])
def test_a_peak_is_charged_only_near_its_threshold_within_a_width_from_the_data(limit, sign):
    shaper = CostShaper(Limits([limit]), 1.0)
    signals = np.array([[[0.0, sign * cost]] for cost in (-10, 0, 8, 9, 10, 12)])

    def charges(std):
        shaper.set_widths(np.array([std]))
        return shaper.shape(signals, np.zeros((6, 1), bool))[:, 0, 1].tolist()

    assert charges(0) == [0, 0, 0, 0, 0, 2]
    assert charges(0.4) == [0, 0, 0, 0.25, 1, 3]
    assert charges(1e6)[:2] == [0, 0]  # ordinary steps stay free, or ending an episode would pay
