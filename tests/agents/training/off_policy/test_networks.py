"""The compiled networks and the hand-written gradients, against torch."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_acrobot.agents.networks.rms_mlp import RmsMlp
from safe_acrobot.agents.training.off_policy.actions import BoxActions, Objective
from safe_acrobot.agents.training.off_policy.critics import CostCritic, RewardCritic
from safe_acrobot.agents.training.off_policy.inputs import Inputs
from safe_acrobot.agents.training.off_policy.network import Network, Pace, TorchRmsMlp

CPU = torch.device("cpu")


@settings(max_examples=40)
@given(st.lists(st.integers(2, 70), min_size=2, max_size=4), st.integers(1, 70), st.integers(0, 99))
def test_the_compiled_network_agrees_with_autograd(sizes, count, seed):
    rng = np.random.default_rng(seed)
    fast, plain = RmsMlp(sizes), TorchRmsMlp(sizes, CPU)
    weights, inputs, above = (
        rng.standard_normal(shape, np.float32)
        for shape in (fast.n_parameters, (sizes[0], count), (sizes[-1], count))
    )
    found = []
    for network in fast, plain:
        outputs = network.forward(weights, inputs)
        of_weights = network.parameter_gradient(above).copy()
        network.forward(weights, inputs)
        found.append([outputs, of_weights, network.input_gradient(above, 2)])
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-4 * max(1, np.abs(theirs).max()))


def test_arrays_of_the_wrong_shape_are_refused_and_not_read_past_their_end():
    network = RmsMlp([3, 4, 1])
    with pytest.raises(ValueError, match="shape"):
        network.forward(np.zeros(network.n_parameters, np.float32), np.zeros((2, 32), np.float32))
    with pytest.raises(ValueError, match="parameters"):
        network.forward(np.zeros(5, np.float32), np.zeros((3, 32), np.float32))


def random_network(sizes, rng):
    network = Network(sizes, rng, CPU)
    network.scale_outputs(100)
    return network


def test_the_actor_s_gradient_is_that_of_the_penalised_objective():
    rng = np.random.default_rng(0)
    reward = RewardCritic([random_network([3, 16, 1], rng) for _ in range(2)])
    reward.rescale(24.0)
    costs = CostCritic(random_network([5, 16, 2], rng), 2)
    costs.rescale(rng.random((50, 2)) - [0, 0.5], 10)
    objective = Objective(reward, costs, np.float32([0.3, 0.7]), 0.2)
    actions = BoxActions(spaces.Box(-1, 1, (2,)))
    inputs, outputs = Inputs(1, 2, 64), 0.5 * rng.standard_normal((4, 64), np.float32)
    inputs.measure_actions(rng.normal(0.2, [0.1, 1], (50, 2)))
    inputs.whole[:] = rng.standard_normal((5, 64))

    def drawn(outputs):
        draw = actions.draw(outputs, np.random.default_rng(1))
        inputs.act(draw.inputs)
        return draw, inputs

    def value(outputs):
        draw, inputs = drawn(outputs)
        penalty = objective.weights @ costs.values(inputs.whole)[:, 0]
        return reward.values(inputs.plain).mean(0)[0] - penalty + objective.temperature * draw.entropies

    gradient = actions.gradient(outputs, *drawn(outputs), objective)[0]
    for row, step in enumerate(np.float32(1e-3) * np.eye(4, dtype=np.float32)[..., None]):
        differences = (value(outputs - step) - value(outputs + step)) / 2e-3
        assert np.quantile(np.abs(differences - gradient[row]), 0.9) < 0.02 * np.abs(gradient[row]).mean()


def test_a_new_unit_leaves_the_reward_s_values_as_they_were():
    rng = np.random.default_rng(0)
    critic = RewardCritic([random_network([3, 8, 1], rng) for _ in range(2)])
    inputs = rng.standard_normal((3, 5), np.float32)
    critic.rescale(1.0)
    unit = critic.unit
    before = critic.values(inputs), critic.values(inputs, averaged=True)
    critic.rescale(50.0)
    assert critic.unit == pytest.approx(50 * unit)
    np.testing.assert_allclose(
        [critic.values(inputs), critic.values(inputs, averaged=True)], before, rtol=1e-4
    )


def test_a_cost_s_value_starts_at_its_mean_and_stays_within_what_is_possible():
    rng = np.random.default_rng(0)
    critic = CostCritic(Network([3, 8, 2], rng, CPU), 2)
    inputs = rng.standard_normal((3, 64), np.float32)
    critic.rescale(np.array([[0.0, 0], [0, 0], [0, 0], [2, 0]]), horizon=10)
    np.testing.assert_allclose(critic.values(inputs)[:, 0].mean(1), [5, 0], atol=0.1)
    for _ in range(300):
        critic.fit(inputs, np.ones((1, 64), np.float32), np.full((2, 64), -100, np.float32), Pace(0.01))
    assert (
        0 <= critic.values(inputs).min() <= critic.values(inputs).max() < 0.2
    )  # a target is never under 3% of the mean
