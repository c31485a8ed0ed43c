"""The agents' torch policies, and their compiled forms. Stored files name this module."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.preprocessing import is_image_space, preprocess_obs
from stable_baselines3.common.torch_layers import (
    CombinedExtractor,
    FlattenExtractor,
    MlpExtractor,
    NatureCNN,
    get_actor_critic_arch,
)
from torch import nn

from safe_acrobot.agents.networks import layers, range_features
from safe_acrobot.agents.networks.distributions import half_range
from safe_acrobot.agents.networks.mlp import INPUT_CLIP, Mlp
from safe_acrobot.agents.networks.rms_mlp import RMS_EPSILON
from safe_acrobot.wrappers.batches import Observations, mapped

ACTIVATIONS: dict[type, int] = {nn.Tanh: layers.TANH, nn.ReLU: layers.RELU}
INITIAL_STD = 0.5  # of half the action range: with more, most actions would be clipped
SMALLEST_IMAGE = 36  # pixels on a side that SB3's CNN needs
# The names in a policy's state_dict of the actor's statistics of the observations, and of the critic's ranges.
STATISTICS = "pi_features_extractor.mean", "pi_features_extractor.scale"
RANGE_BUFFERS = "vf_features_extractor.low", "vf_features_extractor.high"


class NormalizingExtractor(FlattenExtractor):
    """Flattens and normalises. The statistics are buffers, so they travel with the policy."""

    mean: torch.Tensor
    scale: torch.Tensor

    def __init__(self, observation_space: spaces.Space) -> None:
        super().__init__(observation_space)
        size = spaces.flatdim(observation_space)
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("scale", torch.ones(size))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return ((self.flatten(observations) - self.mean) * self.scale).clamp(-INPUT_CLIP, INPUT_CLIP)


class RangeExtractor(NormalizingExtractor):
    """The critic's extractor: the normalised observation, and then its range features."""

    low: torch.Tensor
    high: torch.Tensor

    def __init__(self, observation_space: spaces.Space) -> None:
        super().__init__(observation_space)
        self.register_buffer("low", torch.full_like(self.mean, torch.inf))
        self.register_buffer("high", torch.full_like(self.mean, -torch.inf))

    @property
    def features_dim(self) -> int:
        return range_features.INPUTS_PER_READING * super().features_dim

    def widen(self, readings: np.ndarray) -> None:
        """Extend the ranges to a batch of flat observations."""
        self.low.numpy()[:] = np.minimum(self.low.numpy(), readings.min(0))
        self.high.numpy()[:] = np.maximum(self.high.numpy(), readings.max(0))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        readings = self.flatten(observations)
        width = (self.high - self.low).clamp(min=0) + range_features.SMALLEST_RANGE
        distances = torch.cat([(readings - self.low) / width, (self.high - readings) / width], dim=1)
        positions = distances.clamp(range_features.SMALLEST_POSITION, 1)
        features = range_features.HEIGHT * positions**range_features.POWER
        return torch.cat([super().forward(observations), features], dim=1)


def is_tiny_image(space: spaces.Space) -> bool:
    return is_image_space(space) and sorted(space.shape or ())[1] < SMALLEST_IMAGE


class TinyImageExtractor(CombinedExtractor):
    """SB3's extractor for a Dict, except that it flattens the images that are too small for its CNN."""

    def __init__(self, observation_space: spaces.Dict) -> None:
        parts = observation_space.spaces.items()
        super().__init__(
            spaces.Dict([(k, spaces.flatten_space(s) if is_tiny_image(s) else s) for k, s in parts])
        )


class MlpPolicy(ActorCriticPolicy):
    """`ARCPO`'s policy: SB3's actor-critic with separate networks, and a critic with several heads.

    :param args: As for SB3's `ActorCriticPolicy`.
    :param heads: The critic's outputs. `ARCPO` sets this.
    :param init_gain: Multiplies the initial weights of the hidden layers.
    :param range_features: Whether the critic also sees how near each reading is to the ends of its range so far.
        `ARCPO` sets this if it normalises the observations, except under the paper's schedule.
    :param kwargs: As for SB3's `ActorCriticPolicy`, such as `net_arch` and `activation_fn`.
    """

    default_extractor: type = FlattenExtractor

    def __init__(
        self, *args: Any, heads: int = 1, init_gain: float = 1.0, range_features: bool = False, **kwargs: Any
    ) -> None:
        if kwargs.pop("share_features_extractor", False):
            raise ValueError("ARCPO cannot share a features extractor: the critic would move the policy")
        kwargs.setdefault("features_extractor_class", self.default_extractor)
        if range_features and kwargs["features_extractor_class"] is not NormalizingExtractor:
            raise ValueError(
                "range_features needs Box observations, normalize_observations=True and no features extractor "
                f"of your own, but the extractor is {kwargs['features_extractor_class'].__name__}"
            )
        self.range_features = range_features
        super().__init__(*args, **{"ortho_init": False, **kwargs, "share_features_extractor": False})
        self.value_net = nn.Linear(self.mlp_extractor.latent_dim_vf, heads)
        for parameter in self.mlp_extractor.parameters():
            parameter.data *= init_gain  # above 1, the first features are sharper
        if isinstance(self.observation_space, spaces.Discrete):
            # Torch expects every input to be of size 1, but here only one is: states would all look alike.
            for body in self.mlp_extractor.policy_net, self.mlp_extractor.value_net:
                for weight in list(body.parameters())[:1]:
                    weight.data *= self.features_dim**0.5
        # A random critic's noise would drown the first rare rewards.
        for parameter in (*self.value_net.parameters(), *self.action_net.parameters()):
            nn.init.zeros_(parameter)
        if isinstance(space := self.action_space, spaces.Box):
            cast(nn.Linear, self.action_net).bias.data[:] = torch.tensor(
                (space.low.ravel() / 2) + (space.high.ravel() / 2)
            )
            if "log_std_init" not in kwargs:
                self.log_std.data[:] = torch.tensor(np.log(INITIAL_STD * half_range(space)))
                self.log_std_init = float(self.log_std.data.min())

    def _build_mlp_extractor(self) -> None:
        super()._build_mlp_extractor()
        if self.range_features:
            self.vf_features_extractor = RangeExtractor(self.observation_space)
            wider = MlpExtractor(
                self.vf_features_extractor.features_dim, self.net_arch, self.activation_fn, "cpu"
            )
            self.mlp_extractor.value_net = wider.value_net
            self.mlp_extractor.latent_dim_vf = wider.latent_dim_vf

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """As in torch, but the weights may be of a policy with the other value of `range_features`.

        A critic that gains those inputs gives them zero weights, so its values stay the same.

        :param state_dict: The weights and buffers.
        :param args: As in torch.
        :param kwargs: As in torch.
        :return: The names that are missing, and those that are unexpected.
        """
        if self.range_features != (RANGE_BUFFERS[0] in state_dict):
            state_dict = {name: value for name, value in state_dict.items() if name not in RANGE_BUFFERS}
            state_dict |= {name: value for name, value in self.state_dict().items() if name in RANGE_BUFFERS}
            first = "mlp_extractor.value_net.0.weight" if self.mlp_extractor.value_net else "value_net.weight"
            if first in state_dict:
                added = self.vf_features_extractor.features_dim - state_dict[first].shape[1]
                state_dict[first] = nn.functional.pad(state_dict[first], (0, added))  # below 0, it crops
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        """What SB3's `policy.save` keeps in order to build it again."""
        added = {"heads": self.value_net.out_features, "range_features": self.range_features}
        return super()._get_constructor_parameters() | added


class CnnPolicy(MlpPolicy):
    default_extractor = NatureCNN


class MultiInputPolicy(MlpPolicy):
    default_extractor = CombinedExtractor


def actor_modules(policy: ActorCriticPolicy) -> list[nn.Module]:
    return [policy.pi_features_extractor, policy.mlp_extractor.policy_net, policy.action_net]


def critic_modules(policy: ActorCriticPolicy) -> list[nn.Module]:
    return [policy.vf_features_extractor, policy.mlp_extractor.value_net, policy.value_net]


def cap_std(policy: Any) -> None:
    """Keep a Gaussian's standard deviation within half the action range, or where it began if that is wider."""
    widest = np.maximum(half_range(policy.action_space), np.exp(policy.log_std_init))
    policy.log_std.data.clamp_(max=torch.as_tensor(np.log(widest)).to(policy.log_std))


def parameters_of(modules: Sequence[nn.Module]) -> list[nn.Parameter]:
    return [parameter for module in modules for parameter in module.parameters()]


def flattened(parameters: Sequence[torch.Tensor]) -> np.ndarray:
    return np.concatenate([parameter.detach().cpu().numpy().ravel() for parameter in parameters])


def shared_array(parameters: Sequence[nn.Parameter]) -> np.ndarray:
    """One flat array that the parameters become views of."""
    flat = flattened(parameters)
    for parameter, part in zip(
        parameters, torch.from_numpy(flat).split([p.numel() for p in parameters]), strict=True
    ):
        parameter.data = part.view_as(parameter)
    return flat


def as_mlp(policy: ActorCriticPolicy, modules: Sequence[nn.Module], parameters: np.ndarray) -> Mlp | None:
    """The fast form of a network that is flatten, then Linear layers with one of tanh or ReLU; else None."""
    extractor, body, last = modules
    space = policy.observation_space
    plain_box = isinstance(space, spaces.Box) and not (space.dtype == np.uint8 and len(space.shape) == 3)
    if not (plain_box or isinstance(space, spaces.Discrete)) or type(body) is not nn.Sequential:
        return None
    parts = list(body)
    linears: list[Any] = [*parts[::2], last]
    kinds = {type(layer) for layer in parts[1::2]} or {nn.Tanh}
    if (
        type(extractor) not in (FlattenExtractor, NormalizingExtractor, RangeExtractor)
        or len(parts) % 2
        or any(type(layer) is not nn.Linear or layer.bias is None for layer in linears)
        or len(kinds) > 1
        or not kinds <= ACTIVATIONS.keys()
    ):
        return None
    sizes = [linears[0].in_features, *(layer.out_features for layer in linears)]
    statistics = [buffer.cpu().numpy() for buffer in extractor.buffers()]
    activation = ACTIVATIONS[kinds.pop()]
    if isinstance(extractor, RangeExtractor):
        return range_features.RangeMlp(parameters, sizes, activation, statistics)
    return Mlp(parameters, sizes, activation, not plain_box, *statistics)


class RmsNorm(nn.Module):
    """With no weights, and in operations that every ONNX runtime has."""

    def forward(self, units: torch.Tensor) -> torch.Tensor:
        return units / ((units * units).mean(1, keepdim=True) + RMS_EPSILON).sqrt()


def rms_layers(sizes: Sequence[int]) -> nn.Sequential:
    """The torch form of `RmsMlp`."""
    parts = [(nn.Linear(*pair), RmsNorm(), nn.ReLU()) for pair in itertools.pairwise(sizes)]
    return nn.Sequential(*[layer for part in parts for layer in part][:-2])


def log_std_of(squashed: Any) -> Any:
    """The log standard deviations of `ActorPolicy`'s Gaussian, from the tanh of its outputs for them."""
    return 2.5 * squashed - 1.5


class ActorPolicy(BasePolicy):
    """`OffPolicyARCPO`'s policy: an actor on flattened and normalised observations. The agent has the critics.

    :param observation_space: Discrete parts of it are one-hot.
    :param action_space: A Box, for a Gaussian that tanh squashes, or a Discrete.
    :param lr_schedule: Unused, as the agent has the optimiser.
    :param net_arch: The hidden layers of every network, or `dict(pi=[...], qf=[...])` for the actor and the critics.
    """

    mean: torch.Tensor
    scale: torch.Tensor

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: Any,
        lr_schedule: Any = None,
        net_arch: Any = None,
    ) -> None:
        is_box = isinstance(action_space, spaces.Box)
        super().__init__(observation_space, action_space, squash_output=is_box, normalize_images=False)
        self.net_arch = [128, 128] if net_arch is None else net_arch
        actor_arch, self.critic_arch = get_actor_critic_arch(self.net_arch)
        if not all(isinstance(size, int) and size > 0 for size in (*actor_arch, *self.critic_arch)):
            raise ValueError(f"net_arch must hold whole numbers above 0, found {net_arch}")
        is_dict = isinstance(observation_space, spaces.Dict)
        self._parts: Any = cast(Any, observation_space).spaces if is_dict else {None: observation_space}
        edges = np.cumsum([0, *map(spaces.flatdim, self._parts.values())]).tolist()
        self.columns = dict(
            zip(self._parts, itertools.starmap(slice, itertools.pairwise(edges)), strict=True)
        )
        self.sizes = [edges[-1], *actor_arch, spaces.flatdim(action_space) * (2 if is_box else 1)]
        self.layers = rms_layers(self.sizes)
        self.register_buffer("mean", torch.zeros(edges[-1]))
        self.register_buffer("scale", torch.ones(edges[-1]))
        self._flat = np.zeros(0, np.float32)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flat weights, and the observations' means and scales. They share the tensors' memory."""
        if self.layers[0].weight.data_ptr() != self._flat.ctypes.data:  # type: ignore[operator]
            self._flat = shared_array(list(self.parameters()))
        return self._flat, self.mean.numpy(), self.scale.numpy()

    def _flat_tensor(self, observations: Any) -> torch.Tensor:
        parts = [
            preprocess_obs(observations if key is None else observations[key], space, False)
            for key, space in self._parts.items()
        ]
        widths = [part.stop - part.start for part in self.columns.values()]
        return torch.cat(
            [cast(Any, part).reshape(-1, width) for part, width in zip(parts, widths, strict=True)], 1
        )

    def flat(self, observations: Observations) -> np.ndarray:
        """A batch of observations with one in each row, before normalisation."""
        if not all(isinstance(space, spaces.Box) for space in self._parts.values()):
            return self._flat_tensor(mapped(torch.as_tensor, observations)).numpy()
        parts = [observations if key is None else observations[key] for key in self._parts]
        return np.concatenate([part.reshape(len(part), -1) for part in parts], 1, dtype=np.float32)

    def action_parameters(self, observations: Any) -> tuple[torch.Tensor, Any]:
        """Logits and None, or a Gaussian's means and log standard deviations."""
        inputs = ((self._flat_tensor(observations) - self.mean) * self.scale).clamp(-INPUT_CLIP, INPUT_CLIP)
        outputs = self.layers(inputs)
        if not self.squash_output:
            return outputs, None
        half = self.sizes[-1] // 2
        return outputs[:, :half], log_std_of(outputs[:, half:].tanh())

    def _predict(self, observation: Any, deterministic: bool = False) -> torch.Tensor:
        outputs, log_std = self.action_parameters(observation)
        if log_std is not None:
            return (outputs if deterministic else outputs + log_std.exp() * torch.randn_like(outputs)).tanh()
        return (
            outputs.argmax(1) if deterministic else torch.distributions.Categorical(logits=outputs).sample()
        )

    def _get_constructor_parameters(self) -> dict[str, Any]:
        """What SB3's `policy.save` keeps in order to build it again."""
        return {name: getattr(self, name) for name in ("observation_space", "action_space", "net_arch")}
