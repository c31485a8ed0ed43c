"""The fast path: a multilayer perceptron on one flat float32 array, with no torch in it."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_acrobot.agents.networks import kernels, layers

INPUT_CLIP = 10.0
Graph = tuple[np.ndarray, int]


def _floats(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape != shape:
        raise ValueError(f"the network expected an array of shape {shape}, found {array.shape}")
    return np.ascontiguousarray(array, np.float32)


class Mlp:
    """Layers of `sizes`, with weights laid out in `parameters` as torch orders them.

    Inputs are normalised by `mean` and `scale` if given; integer observations are one-hot if `one_hot`.
    `TorchNetwork` is its reference implementation.
    """

    def __init__(
        self,
        parameters: np.ndarray,
        sizes: Sequence[int],
        activation: int,
        one_hot: bool = False,
        mean: np.ndarray | None = None,
        scale: np.ndarray | None = None,
    ) -> None:
        self.sizes = [int(size) for size in sizes]
        self.activation = int(activation)
        self.one_hot = one_hot
        if len(self.sizes) < 2 or min(self.sizes) < 1:
            raise ValueError(f"a network cannot have layers of {self.sizes}")
        needed = sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(self.sizes))
        self.parameters = _floats(parameters, (needed,))
        self._sizes = np.array(self.sizes)
        self.mean, self.scale = (
            None if part is None else _floats(part, (sizes[0],)) for part in (mean, scale)
        )

    def state_dict(self) -> dict[str, Any]:
        """Copies of the constructor's arguments."""
        names = "parameters", "sizes", "activation", "one_hot", "mean", "scale"
        values = {name: getattr(self, name) for name in names}
        return {name: v.copy() if isinstance(v, np.ndarray) else v for name, v in values.items()}

    def prepare(self, observations: np.ndarray) -> np.ndarray:
        """A batch of observations as inputs for `forward`."""
        if self.one_hot:
            return observations.reshape(-1).astype(np.int64)
        inputs = np.ascontiguousarray(observations, np.float32).reshape(len(observations), self.sizes[0])
        return inputs if self.mean is None else kernels.normalized(inputs, self.mean, self.scale, INPUT_CLIP)

    def forward(self, inputs: np.ndarray, keep_graph: bool = True) -> tuple[np.ndarray, Graph]:
        """Outputs, and if `keep_graph` what `backward` and `jvp` need."""
        if self.one_hot:
            indices = inputs
            inputs = np.zeros((len(inputs), self.sizes[0]), np.float32)
            inputs[np.arange(len(indices)), indices] = 1
        inputs = _floats(inputs, (len(inputs), self.sizes[0]))
        outputs, graph = layers.forward(self.parameters, self._sizes, self.activation, inputs, keep_graph)
        return outputs, (graph, len(inputs) if keep_graph else 0)

    def backward(self, graph: Graph, output_gradient: np.ndarray) -> np.ndarray:
        """The gradient in the parameters, from the one in the outputs."""
        output_gradient = _floats(output_gradient, (graph[1], self.sizes[-1]))
        return layers.backward(self.parameters, self._sizes, self.activation, graph[0], output_gradient)

    def jvp(self, graph: Graph, direction: np.ndarray) -> np.ndarray:
        """How the outputs change as the parameters move along `direction`."""
        direction = _floats(direction, self.parameters.shape)
        return layers.jvp(self.parameters, self._sizes, self.activation, *graph, direction)
