import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from toys import Budget, Dial, Spaces, many

from safe_acrobot.agents import ARCPO, policies
from safe_acrobot.agents.networks import kernels
from safe_acrobot.agents.networks.mlp import Mlp
from safe_acrobot.agents.training.arcpo.network import TorchNetwork


@settings(max_examples=40)
@given(
    st.lists(st.integers(1, 40), max_size=3),
    st.integers(1, 600),
    st.sampled_from([torch.nn.Tanh, torch.nn.ReLU]),
    st.booleans(),
)
def test_the_fast_network_is_the_same_as_torchs(layers, rows, activation, one_hot):
    rng = np.random.default_rng(rows)
    space = spaces.Discrete(7) if one_hot else spaces.Box(-9, 9, (5,))
    policy = policies.MlpPolicy(
        space, spaces.Discrete(3), lambda _: 0.0, net_arch=layers, activation_fn=activation
    )
    modules = policies.actor_modules(policy)
    parameters = policies.shared_array(policies.parameters_of(modules))
    parameters[:], direction = rng.normal(0, 0.4, (2, len(parameters))).astype(np.float32)
    observations = rng.integers(7, size=rows) if one_hot else rng.normal(0, 3, (rows, 5)).astype(np.float32)
    output_gradient = rng.normal(size=(rows, 3)).astype(np.float32)
    results = []
    for network in (
        policies.as_mlp(policy, modules, parameters),
        TorchNetwork(policy, modules, parameters),
    ):
        outputs, graph = network.forward(network.prepare(observations))
        without_graph = network.forward(network.prepare(observations), False)[0]
        results.append(
            [outputs, without_graph, network.backward(graph, output_gradient), network.jvp(graph, direction)]
        )
    for fast, plain in zip(*results, strict=True):
        np.testing.assert_allclose(fast, plain, atol=1e-4 * np.abs(plain).max())


def test_a_network_refuses_weights_that_do_not_fit():
    with pytest.raises(ValueError, match="shape"):
        Mlp(np.zeros(5, np.float32), [4, 4], 1)


@pytest.mark.parametrize("make", [Budget, Dial])
def test_any_other_network_takes_the_plain_path_to_the_same_update(make):
    class OwnTanh(torch.nn.Tanh):
        pass

    models = [
        ARCPO(
            "MlpPolicy", many(make), seed=0, n_steps=20, cg_steps=2, policy_kwargs={"activation_fn": kind}
        ).learn(640)
        for kind in (torch.nn.Tanh, OwnTanh)
    ]
    assert [type(model.learner.actor) for model in models] == [Mlp, TorchNetwork]
    fast, plain = (model.learner.trust_region.parameters for model in models)
    np.testing.assert_allclose(fast, plain, atol=2e-3)
    assert np.abs(models[0].policy.action_net.weight.detach().numpy()).max() > 0.009


@pytest.mark.parametrize(
    "actions", [spaces.Discrete(4), spaces.MultiDiscrete([2, 3]), spaces.Box(-1, 1, (2,))]
)
def test_the_fisher_product_is_the_curvature_of_the_kl(actions):
    rng = np.random.default_rng(0)
    region = ARCPO("MlpPolicy", Spaces(spaces.Box(-1, 1, (3,)), actions), seed=0).learner.trust_region
    region.parameters[:], direction = rng.normal(0, 0.1, (2, len(region.parameters))).astype(np.float32)
    inputs = rng.normal(size=(50, 3)).astype(np.float32)
    curvature = direction @ region.fisher_product(inputs, 50, 0.0)(direction)
    start = region.parameters.copy()
    distributions = []
    for move in 0, 0.03, -0.03:
        region.parameters[:] = start + move * direction
        distributions.append(region.distribution.from_outputs(region.actor.forward(inputs)[0]))
    assert sum(
        region.distribution.kl(distributions[0], moved) for moved in distributions[1:]
    ) / 0.03**2 == pytest.approx(curvature, rel=0.02)


def test_advantages_are_the_discounted_sum_of_errors_up_to_the_episodes_end():
    rng = np.random.default_rng(0)
    signals = rng.random((5, 1, 2), "f4")
    values = rng.random((6, 1, 2), "f4")
    ended = np.arange(5)[:, None] == 2
    gammas = np.array([0.9, 0.6])
    errors = signals + gammas * values[1:] * ~ended[..., None] - values[:-1]
    expected = [
        sum((0.5 * gammas) ** (k - t) * errors[k] for k in range(t, 3 if t < 3 else 5)) for t in range(5)
    ]
    np.testing.assert_allclose(kernels.advantages(signals, values, ended, gammas, 0.5), expected, atol=1e-6)


def test_the_critic_has_a_head_for_each_signal_and_looks_past_a_time_limit():
    model = ARCPO(
        "MlpPolicy", Spaces(spaces.Discrete(1), spaces.Discrete(2)), [99, 99], gamma=0.9, seed=0
    ).learn(15_000)
    assert model.learner.critic.values(np.zeros(1, int), 1)[0] == pytest.approx([10, 10, 0, 0], abs=0.3)
