"""Watching the calls that pass between the wrappers of an env that the user has already built."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

Handler = Callable[..., Any]
"""It takes the method that it stands in for, and then that call's arguments."""

# Their `step` and `reset` make one call each of the env below, and pass its reward, costs and ending on.
PLAIN_CLASSES = {
    *("Wrapper", "ObservationWrapper", "ActionWrapper", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker"),
    *("Monitor", "RecordEpisodeStatistics", "AddCost", "CostToInfo"),
}
LIBRARIES = "gymnasium.", "stable_baselines3.", "safe_acrobot."
MONITORS = "Monitor", "VecMonitor", "RecordEpisodeStatistics"
RUNNING_NORMALIZERS = "NormalizeReward", "VecNormalize"


class Tap:
    """Stands in for one method of one object, until it is removed. In a copy of the object it does nothing.

    A wrapper between each two layers would be plainer, but wrappers keep their own references to the env below.
    """

    def __init__(self, layer: Any, name: str, handler: Handler) -> None:
        self._layer = layer
        self._name = name
        self._handler: Handler | None = handler
        self._replaced = vars(layer).get(name)
        setattr(layer, name, self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_handler": None}

    def original(self, *args: Any, **kwargs: Any) -> Any:
        if self._replaced is not None:
            return self._replaced(*args, **kwargs)
        return getattr(type(self._layer), self._name)(self._layer, *args, **kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._handler is None:
            return self.original(*args, **kwargs)
        return self._handler(self.original, *args, **kwargs)

    def remove(self) -> None:
        """Taps on one method may be removed in any order."""
        self._handler = None
        attributes = vars(self._layer)
        while isinstance(top := attributes.get(self._name), Tap) and top._handler is None:
            del attributes[self._name]
            if top._replaced is not None:
                attributes[self._name] = top._replaced


def is_library_class(layer: Any, names: tuple[str, ...]) -> bool:
    """Whether it is an instance of a library's class of one of these names. This needs no import of SB3."""
    return any(cls.__name__ in names and cls.__module__.startswith(LIBRARIES) for cls in type(layer).__mro__)


def definer(layer: Any, method: str) -> type:
    """The class whose definition of this method the layer uses."""
    return next(cls for cls in type(layer).__mro__ if method in vars(cls))


def is_plain(layer: gym.Env) -> bool:
    """Whether a wrapper is known to pass each step on as it is. Any other may skip frames, or change rewards."""
    definers = definer(layer, "step"), definer(layer, "reset")
    return all(cls.__name__ in PLAIN_CLASSES and cls.__module__.startswith(LIBRARIES) for cls in definers)


def own_reward_depth(layers: list[Any]) -> int:
    """The place, in a stack from the outside in, of the layer whose rewards are the env's own.

    That is what the innermost monitor sees, but never anything that is normalised or has a penalty in it.
    """
    return max(
        (
            depth + 1
            for depth, layer in enumerate(layers[:-1])
            if is_library_class(layer, (*MONITORS, *RUNNING_NORMALIZERS, "Penalty"))
        ),
        default=0,
    )
