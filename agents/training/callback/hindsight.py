"""The penalty on the steps that SB3's `HerReplayBuffer` relabels, whose rewards it computes anew."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from safe_acrobot import compat


class PenalizedRelabelling:
    """While it is on the buffer, a step bears the same penalty under any goal as under its own."""

    def __init__(self, buffer: Any) -> None:
        self._buffer = buffer
        self._relabel = partial(getattr(type(buffer), compat.RELABELLING_METHOD), buffer)
        setattr(buffer, compat.RELABELLING_METHOD, self)

    def remove(self) -> None:
        vars(self._buffer).pop(compat.RELABELLING_METHOD, None)

    def __reduce__(self) -> Any:
        """A buffer that is saved meanwhile gets SB3's own method, and so loads without this package."""
        return partial, (self._relabel.func, self._buffer)

    def __call__(self, rows: np.ndarray, envs: np.ndarray, *others: Any) -> Any:
        buffer, env = self._buffer, self._buffer.env
        penalties = buffer.unshaped_rewards[rows, envs] - buffer.rewards[rows, envs]

        def penalized(*arguments: Any, **keywords: Any) -> list[np.ndarray]:
            return [env.env_method(*arguments, **keywords)[0] - penalties]

        buffer.env = SimpleNamespace(env_method=penalized)
        try:
            return self._relabel(rows, envs, *others)
        finally:
            buffer.env = env
