"""The names and the order of an env's costs, and matching limits or multipliers to them."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

PerCost = float | Sequence[float] | np.ndarray | Mapping[str, float]
"""One number for each cost, in order or by name."""


class CostError(ValueError):
    """An env's costs are missing or malformed, or do not match the limits or multipliers."""


def as_numbers(values: PerCost, what: str) -> np.ndarray:
    try:
        plain = list(values.values()) if isinstance(values, Mapping) else values
        array = np.array(plain, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise CostError(f"{what} must be numbers, one for each cost; found {reprlib.repr(values)}") from None
    if array.ndim != 1 or not array.size or np.isnan(array).any():
        raise CostError(f"{what} must be numbers, one for each cost; found {reprlib.repr(values)}")
    return array


class CostLayout(NamedTuple):
    """It is fixed at the first step, and is empty until then."""

    names: tuple[str, ...] = ()  # in the order in which the reader returns them
    sources: tuple[str, ...] = ()  # where in `info` each one is
    named: bool = False  # false if the names are only made up from the key, as in cost_0
    env_order: tuple[str, ...] = ()  # the names in the env's own order, which a list of limits follows

    def __str__(self) -> str:
        return f"{len(self.names)} ({', '.join(self.names)})"

    def named_by(self, values: PerCost) -> "CostLayout":
        """A dict gives its names to costs that have none."""
        names = tuple(map(str, values)) if isinstance(values, Mapping) else ()
        if self.named or len(names) != len(self.names) or sorted(names) == sorted(self.names):
            return self
        return CostLayout(names, self.sources, named=True, env_order=names)

    def arrange(
        self, values: PerCost, what: str, where: str = 'info["cost"]', by_env: bool = False
    ) -> np.ndarray:
        """Limits or multipliers in the order of `names`. With `by_env`, a list is in `env_order`."""
        array = as_numbers(values, what)
        if len(array) != len(self.names):
            raise CostError(
                f"{what} has {len(array)} value{'' if len(array) == 1 else 's'} but {where} has {self}"
            )
        names = self.named_by(values).names
        given = (
            tuple(map(str, values)) if isinstance(values, Mapping) else self.env_order if by_env else names
        )
        if sorted(given) != sorted(names):
            raise CostError(f"{what} names {', '.join(given)} but {where} has {self}")
        return array[[given.index(name) for name in names]]
