import numpy as np
import pytest

from safe_acrobot.agents import Limit, LimitWarning
from safe_acrobot.agents.controller import alerts, log, margin
from safe_acrobot.agents.controller.charges import Charges
from safe_acrobot.agents.controller.schedule import Schedule
from safe_acrobot.agents.controller.temperature import Temperature
from safe_acrobot.agents.episodes import Episode
from safe_acrobot.agents.limits import Limits
from safe_acrobot.agents.settings import DualSettings

ONE = np.ones(1)


def test_a_round_needs_both_its_steps_and_its_episodes():
    schedule = Schedule(DualSettings())
    assert schedule.round_is_over(50, 4, 10_000) and schedule.round_is_over(2000, 4, 10**9)
    assert not schedule.round_is_over(49, 4, 10_000) and not schedule.round_is_over(50, 3, 10_000)
    assert schedule.round_is_over(500, 1, 10_000)  # a slow simulator's run has few episodes to spare


def test_the_step_grows_with_the_root_of_the_pace_and_with_the_multiplier():
    slow, fast = (
        Schedule(DualSettings(), pace).parameters(500, np.array([0, 0.9])) for pace in (0.0025, 0.01)
    )
    assert fast.step_size == pytest.approx(2 * slow.step_size)
    assert fast.step_size[1] == pytest.approx(10 * fast.step_size[0])
    assert (slow.average_weight, fast.average_weight) == pytest.approx((0.025, 0.1))


def test_the_margin_follows_the_noise_up_to_a_tenth_of_the_limit():
    widths = [margin.margin(DualSettings(), Limits([100]), 100 * ONE, v * ONE, 32)[0] for v in (0, 1, 4, 1e9)]
    assert widths[0] == 0 and widths[2] == pytest.approx(2 * widths[1]) and widths[3] == 10
    assert margin.margin(DualSettings(margin=0.2), Limits([100]), 100 * ONE, ONE, 32) == 20


def test_the_aim_retreats_late_for_a_sum_and_early_for_a_peak():
    limits, unit = Limits([100, Limit(100, of="max"), Limit(at_least=100, of="max"), 0]), np.full(4, 100)

    def room(progress, variance, pace=0.01, **settings):
        return margin.retreat(
            DualSettings(**settings), limits, unit, np.full(4, variance), progress, pace
        ).tolist()

    assert room(0.1, 1000) == [0, 40, 0, 0]
    assert room(0.7, 1000) == [0, 0, 0, 0]
    assert room(0.85, 1000) == [4, 4, 4, 0]
    assert room(0.85, 1e9) == [15, 15, 15, 0]
    assert room(0.85, 0) == room(0.85, 1000, pace=0.001) == room(0.1, 1000, margin=0.1) == [0, 0, 0, 0]


def test_only_an_output_over_the_aim_is_a_debt():
    assert margin.debt(np.array([-1, 2, 50]), np.full(3, 100)).tolist() == [0, 2, 10]


def test_the_temperature_falls_tenfold_unless_a_limit_stays_broken():
    temperature = Temperature(DualSettings(temperature=0.1), np.zeros(1))
    temperature.anneal(1.0, unit=2.0)
    assert temperature.value == pytest.approx(0.02)
    for _ in range(10):
        temperature.note_excess(ONE)
    temperature.anneal(1.0, unit=2.0)
    assert temperature.value == pytest.approx(0.2)


def test_the_log_has_no_line_for_an_infinite_limit():
    mean, limits = Episode(7, np.array([3.0, 9.0]), 10), Limits([1, np.inf])
    values = log.round_values(mean, "ab", limits, np.zeros(2), Temperature(DualSettings(), np.zeros(2)))
    assert (values["arcpo/violation"], values["limit/a"], values["cost/b"]) == (2, 1, 9)
    assert "limit/b" not in values


def test_the_warning_names_only_the_limits_that_were_missed():
    with pytest.warns(LimitWarning, match="heat costs 3, which is 2 over") as caught:
        alerts.warn_of_missed_limits(["heat", "noise"], np.array([3, 1]), Limits([1, 1]))
    assert "noise" not in str(caught[0].message)


def test_the_temperature_and_the_lead_are_shared_among_continuous_actions():
    def defaults(dials):
        temperature = Temperature(DualSettings(), np.zeros(1), dials=dials)
        temperature.anneal(0.0, unit=1.0)
        return temperature.value, Schedule(DualSettings(), dials=dials).parameters(9, 0.9 * ONE).lead[0]

    assert [*defaults(0), *defaults(1), *defaults(10)] == pytest.approx([0.1, 3, 0.1, 3, 0.001, 1])


@pytest.mark.parametrize(
    ("limit", "charged"),
    [
        (Limit(at_least=9), [[-1], [-4], [-2], [-5]]),
        (Limit(3, of="mean"), [[-2], [1], [-1], [2]]),
        (Limit(3, of="last"), [[0], [3], [-2], [3]]),
        (Limit(3, of="max"), [[0], [3 + 1], [0], [1 + 2]]),
        (Limit(6, risk=0.1), [[1, 0], [4, 0], [2, 1], [5, 0]]),
    ],
)
def test_each_kind_is_charged_at_the_steps_that_move_it(limit, charged):
    signals = np.array([[[7.0, cost]] for cost in (1, 4, 2, 5)])
    found = Charges(Limits([limit]), 1.0).of(signals, np.zeros((4, 1), bool))
    assert found[:, 0, 1:].tolist() == charged and (found[..., 0] == 7).all()
