"""A sampling policy's random draws, from one source in its graph that differs between sessions.

onnxruntime gives a random operator the same seed in every session of a process, so each would replay the same
draws. Only Dropout takes a new seed at every call. Those seeds are consecutive, so its bits are hashed.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

RANDOM_OPERATORS = "Random", "Multinomial", "Bernoulli", "Dropout"  # how ONNX's names for them start
PREFIX = "safe_acrobot/"  # of the source's names in the graph
NOISE = f"{PREFIX}noise"
TINY = 1e-7  # keeps a uniform draw away from 0 and 1, whose logarithms are infinite
SOURCE = """
source (float[batch] observation) => (float[batch, {size}] noise) {{
    rows = Shape <end = 1> (observation)
    rest = Constant <value = int64[3] {{{size}, 2, 30}}> ()
    shape = Concat <axis = 0> (rows, rest)
    ones = ConstantOfShape <value = float[1] {{1}}> (shape)
    half = Constant <value = float {{0.5}}> ()
    training = Constant <value = bool {{1}}> ()
    dropped, mask = Dropout (ones, half, training)
    bits = Cast <to = 7> (mask)
    powers = Constant <value = int64[30] {{{powers}}}> ()
    prime = Constant <value = int64 {{2147483647}}> ()
    hash0 = MatMul (bits, powers)
    {rounds}
    hashed = Cast <to = 11> (hash3)
    scale = Cast <to = 11> (prime)
    offset = Div (hashed, scale)
    plain = RandomUniformLike (offset)
    total = Add (plain, offset)
    whole = Floor (total)
    fraction = Sub (total, whole)
    uniform = Cast <to = 1> (fraction)
    first_place = Constant <value = int64 {{0}}> ()
    second_place = Constant <value = int64 {{1}}> ()
    first = Gather <axis = 2> (uniform, first_place)
    second = Gather <axis = 2> (uniform, second_place)
    tiny = Constant <value = float {{1e-30}}> ()
    positive = Max (first, tiny)
    logarithm = Log (positive)
    minus_two = Constant <value = float {{-2}}> ()
    square = Mul (logarithm, minus_two)
    radius = Sqrt (square)
    turn = Constant <value = float {{6.2831853}}> ()
    angle = Mul (second, turn)
    cosine = Cos (angle)
    noise = Mul (radius, cosine)
}}
"""  # uniform draws, each moved by a hash of 30 of Dropout's bits, and then Box and Muller's transform
HASH_ROUND = (
    "square{0} = Mul (hash{0}, hash{0})  sum{0} = Add (square{0}, hash{0})  hash{1} = Mod (sum{0}, prime)"
)


def draw_inside(onnx: Any, model: Any) -> None:
    """Replace the model's input `NOISE`, if it has one, with operators that draw it."""
    graph = model.graph
    if any(node.op_type.startswith(RANDOM_OPERATORS) for node in graph.node):
        raise ValueError(
            "its class draws random numbers in a way of its own; certify it with deterministic=True"
        )
    if not (found := [each for each in graph.input if each.name == NOISE]):
        return
    text = SOURCE.format(
        size=found[0].type.tensor_type.shape.dim[1].dim_value,
        powers=", ".join(str(2**bit) for bit in range(30)),
        rounds="\n".join(HASH_ROUND.format(index, index + 1) for index in range(3)),
    )
    source = onnx.compose.add_prefix_graph(onnx.parser.parse_graph(text), PREFIX)
    source.node[0].input[0] = graph.input[0].name
    graph.input.remove(found[0])
    for index, node in enumerate(source.node):
        graph.node.insert(index, node)


class DrawsFrom(TorchFunctionMode):
    """While this is open, torch's sampling functions use up the columns of `noise`, and `used` counts those.

    :param noise: Standard normal draws, shape (batch, size). With None, the columns are only counted.
    """

    def __init__(self, noise: torch.Tensor | None) -> None:
        super().__init__()
        self.noise = noise
        self.used = 0

    def _normal(self, like: torch.Tensor) -> torch.Tensor:
        first = self.used
        self.used += math.prod(map(int, like.shape[1:]))
        if self.noise is None:
            return torch.zeros_like(like)
        return self.noise[:, first : self.used].reshape_as(like).to(like.dtype)

    def _uniform(self, like: torch.Tensor) -> torch.Tensor:
        return (0.5 + 0.5 * torch.erf(self._normal(like) / math.sqrt(2))).clamp(TINY, 1 - TINY)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func in (torch.randn_like, torch.Tensor.normal_) and len(args) == 1:
            return self._normal(args[0])
        if func is torch.rand_like:
            return self._uniform(args[0])
        if func is torch.normal and len(args) == 2:
            return args[0] + args[1] * self._normal(args[0])
        if func is torch.bernoulli and len(args) == 1:
            return (self._uniform(args[0]) < args[0]).to(args[0].dtype)
        if func is torch.multinomial and args[1:2] == (1,):  # by the Gumbel-max trick
            return (args[0].log() - (-self._uniform(args[0]).log()).log()).argmax(-1, keepdim=True)
        return func(*args, **(kwargs or {}))
