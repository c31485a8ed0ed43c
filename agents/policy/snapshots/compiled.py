"""The same actions as `Actor`'s for the plain networks, without torch's overhead."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safe_acrobot.agents import policies
from safe_acrobot.agents.networks import kernels
from safe_acrobot.agents.networks.distributions import distribution_for, within_box
from safe_acrobot.agents.networks.mlp import INPUT_CLIP, Mlp
from safe_acrobot.agents.networks.rms_mlp import RmsMlp
from safe_acrobot.agents.policy.snapshots.actor import Actor
from safe_acrobot.agents.policy.snapshots.member import Member, Normalization
from safe_acrobot.agents.policy.snapshots.spec import PolicySpec, plain_mlp
from safe_acrobot.wrappers.batches import Observations

Network = Callable[[Observations, np.random.Generator], np.ndarray]


class CompiledActor(NamedTuple):
    """It has `Actor.act`, and no memory."""

    normalization: Normalization
    network: Network
    memory_sizes: dict[str, int] = {}

    def act(self, observations: Any, memory: Any, deterministic: bool, masks: Any, rng: Any) -> np.ndarray:
        for key, (mean, std, clip) in self.normalization.items():
            raw = observations if key is None else observations[key]
            scaled = np.clip((raw - mean) / std, -clip, clip).astype(np.float32)
            observations = scaled if key is None else {**observations, key: scaled}
        return self.network(observations, rng)


def _weights(spec: PolicySpec, member: Member, *modules: str) -> np.ndarray:
    names = [name for name, _ in spec.template.named_parameters() if name.startswith(modules)]
    return policies.flattened([member.tensors[name] for name in names])


def _actor_critic(spec: PolicySpec, member: Member, layers: Mlp, deterministic: bool) -> Network:
    weights = _weights(spec, member, "mlp_extractor.policy_net.", "action_net.")
    statistics = [member.tensors[name].numpy() for name in policies.STATISTICS if name in member.tensors]
    network = Mlp(weights, layers.sizes, layers.activation, layers.one_hot, *statistics)
    distribution = distribution_for(spec.action_space, np.asarray(member.tensors.get("log_std", ())))

    def act(observations: Observations, rng: np.random.Generator) -> np.ndarray:
        outputs = network.forward(network.prepare(observations), keep_graph=False)[0]
        return distribution.for_env(
            distribution.mode(outputs) if deterministic else distribution.sample(outputs, rng)
        )

    return act


def _off_policy(spec: PolicySpec, member: Member) -> Network:
    policy = spec.template
    network, weights = RmsMlp(policy.sizes), _weights(spec, member, "layers.")
    mean, scale = member.tensors["mean"].numpy(), member.tensors["scale"].numpy()

    def act(observations: Observations, rng: np.random.Generator) -> np.ndarray:
        inputs = kernels.normalized(policy.flat(observations), mean, scale, INPUT_CLIP)
        outputs = network.forward(weights, inputs.T)
        if not policy.squash_output:
            return outputs.argmax(0)
        return within_box(np.tanh(outputs[: len(outputs) // 2].T), policy.action_space)

    return act


def fastest_actor(spec: PolicySpec, member: Member, deterministic: bool) -> Actor | CompiledActor:
    """For calls that all have this `deterministic`."""
    if (layers := plain_mlp(spec.template)) is not None:
        return CompiledActor(member.normalization, _actor_critic(spec, member, layers, deterministic))
    if spec.policy_class is policies.ActorPolicy and deterministic:
        return CompiledActor(member.normalization, _off_policy(spec, member))
    return Actor(spec, member)
