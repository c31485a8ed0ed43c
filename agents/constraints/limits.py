"""Limits as people state them, and as training and the test need them. It does not load torch."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from safe_acrobot.agents.settings import MAX_EPISODES, unknown_name
from safe_acrobot.wrappers.costs import CostReader
from safe_acrobot.wrappers.layout import CostError, CostLayout, PerCost, as_numbers
from safe_acrobot.wrappers.lookup import env_attribute

KINDS = "sum", "mean", "max", "min", "last"
DEFAULT_EPISODES = 1000  # of a test
DEFAULT_EVENTS = 10  # the default test is large enough to expect this many from a policy that is on its risk
ROUNDING = 2e-7  # this close to a threshold is on it: three float32 steps of 0.1 make 0.3


@dataclass(frozen=True, repr=False)
class Limit:
    """A constraint on one statistic of a cost in each episode. It goes wherever a number does in `cost_limits`.

    Give exactly one of `at_most` and `at_least`. Without `risk`, the limit is on the statistic's expectation.

    >>> Limit(80, of="max", risk=0.05)
    Limit(at_most=80.0, of='max', risk=0.05)

    :param at_most: An upper limit. `inf` is no limit.
    :param at_least: A lower limit.
    :param of: The statistic of the cost over an episode: its "sum", "mean", "max", "min" or "last" value.
    :param risk: Makes it a chance constraint: the statistic may be out of range with at most this probability,
        which is between 0 and 1.
    """

    at_most: float | None = None
    at_least: float | None = None
    _: KW_ONLY
    of: str = "sum"
    risk: float | None = None

    def __post_init__(self) -> None:
        if (self.at_most is None) == (self.at_least is None):
            found = "neither" if self.at_most is None else "both; for a range, report the cost twice"
            raise CostError(f"a Limit takes exactly one of at_most and at_least, found {found}")
        for name in "at_most", "at_least", "risk":
            if (value := getattr(self, name)) is None:
                continue
            if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
                raise CostError(f"a Limit's {name} must be a number, found {reprlib.repr(value)}")
            object.__setattr__(self, name, float(value))
        if self.sign * self.threshold == -np.inf:
            raise CostError(f"no policy can meet a limit of {self.threshold}; {-self.threshold} is no limit")
        if not isinstance(self.of, str) or self.of not in KINDS:
            raise CostError(f"a Limit's of must be one of {', '.join(KINDS)}; found {reprlib.repr(self.of)}")
        if self.risk is not None and not 0 < self.risk < 1:
            hint = f"; for {self.risk:g}%, write {self.risk / 100:g}" if 1 <= self.risk < 100 else ""
            if self.risk == 0:
                hint = "; no test can show that something never happens"
            raise CostError(f"a Limit's risk is a probability, between 0 and 1, not {self.risk:g}{hint}")

    @property
    def sign(self) -> float:
        """1 for an upper limit, and -1 for a lower one. After multiplying by it, more is worse."""
        return 1.0 if self.at_least is None else -1.0

    @property
    def threshold(self) -> float:
        """Whichever of `at_most` and `at_least` was given."""
        return next(value for value in (self.at_most, self.at_least) if value is not None)

    @property
    def is_plain(self) -> bool:
        """Whether a bare number says the same."""
        return (self.at_least, self.of, self.risk) == (None, "sum", None)

    def table(self) -> dict[str, Any]:
        """The keywords that make it, as a config file has them."""
        return {name: value for name, value in vars(self).items() if value not in (None, "sum")}

    def __repr__(self) -> str:
        return f"Limit({', '.join(f'{name}={value!r}' for name, value in self.table().items())})"


OneLimit = float | Limit | Mapping[str, Any]
CostLimits = OneLimit | Sequence[OneLimit] | np.ndarray
"""One limit for each cost, in order or by name. Each is a number, a `Limit` or a table of its keywords."""
Checked = list[float | Limit] | dict[str, float | Limit]


def _checked_limit(value: Any) -> float | Limit:
    if isinstance(value, Mapping):
        known = [field.name for field in fields(Limit)]
        if unknown := [name for name in value if name not in known]:
            raise CostError(unknown_name(str(unknown[0]), known, "key of a limit"))
        return Limit(**value)
    if isinstance(value, Limit):
        return value
    if np.ndim(value):
        raise CostError(f"cost_limits must be numbers, one for each cost; found {reprlib.repr(value)}")
    return Limit(as_numbers(value, "cost_limits")[0]).threshold


def checked_limits(given: CostLimits) -> Checked:
    """A list or a dict of floats and `Limit`s."""
    if isinstance(given, Mapping) and given.keys() & {"at_most", "at_least"}:
        return [_checked_limit(given)]
    several = isinstance(given, Mapping | list | tuple) or np.ndim(given)  # type: ignore[arg-type]
    values: Any = given if several else [given]
    if not len(values):
        raise CostError(f"cost_limits must be numbers, one for each cost; found {given!r}")
    if isinstance(values, Mapping):
        return {name: _checked_limit(value) for name, value in values.items()}
    return list(map(_checked_limit, values))


def stored_limits(limits: CostLimits | None) -> Any:
    """As plain data, which `checked_limits` reads back."""
    if limits is None:
        return None
    checked = checked_limits(limits)
    values = [value.table() if isinstance(value, Limit) else value for value in _values(checked)]
    return dict(zip(checked, values, strict=True)) if isinstance(checked, dict) else values


def _values(checked: Checked) -> list[float | Limit]:
    return list(checked.values()) if isinstance(checked, dict) else checked


def limits_for(env: Any, limits: CostLimits | None, fallback: CostLimits | None = None) -> Checked:
    """`limits`, or failing that the env's own, or failing that the `fallback`."""
    limits = env_attribute(env, "cost_limits") if limits is None else limits
    if (limits := fallback if limits is None else limits) is None:
        raise CostError(
            "no cost_limits were given and the env has none: pass cost_limits=[...], one for each cost"
        )
    return checked_limits(limits)


def max_costs_in_order(max_cost: PerCost | None, reader: CostReader | CostLayout) -> np.ndarray:
    """`max_cost` in the order of the costs, with infinity for any that it leaves out."""
    if isinstance(max_cost, Mapping) and max_cost.keys() <= set(reader.names):
        max_cost = {name: max_cost.get(name, np.inf) for name in reader.names}
    return np.full(len(reader.names), np.inf) if max_cost is None else reader.arrange(max_cost, "max_cost")


def snapped(values: np.ndarray, to: np.ndarray) -> np.ndarray:
    """`values`, with those that differ from `to` by rounding alone made equal to it."""
    return np.where(np.isclose(values, to, rtol=ROUNDING, atol=0), to, values)


class Limits:
    """The limits in the order of the costs, with every kind in one form: E[constraint value] <= constraint limit.

    An episode's "statistic" is the sum, mean, max, min or last value of a cost. Its "constraint value" is that
    statistic, negated for a lower limit. Under a chance constraint it is 1 if the statistic is out of range, and
    otherwise 0. Each array has an entry for each cost.
    """

    def __init__(self, limits: CostLimits) -> None:
        values = _values(checked_limits(limits))
        self.each = tuple(value if isinstance(value, Limit) else Limit(value) for value in values)
        self.signs = np.array([limit.sign for limit in self.each])
        self.thresholds = self.signs * [limit.threshold for limit in self.each]  # signed: more is worse
        self.statistics = [limit.of for limit in self.each]
        self.kinds = np.array([KINDS.index(limit.of) for limit in self.each])
        self.is_peak = np.array(
            [limit.of == ("max" if limit.sign > 0 else "min") for limit in self.each], bool
        )
        self.is_chance = np.array([limit.risk is not None for limit in self.each]) & np.isfinite(
            self.thresholds
        )
        probabilities = [limit.risk or 0 for limit in self.each]
        self.constraint_limits = np.where(self.is_chance, probabilities, self.thresholds)
        self.n_shaped_costs = len(values) + int(self.is_chance.sum())  # see `CostShaper`
        self.plain = all(limit.is_plain for limit in self.each)

    @classmethod
    def arranged(cls, limits: CostLimits, reader: CostReader) -> "Limits":
        """For a reader that has seen the costs."""
        checked = checked_limits(limits)
        places = list(range(len(checked)))
        numbered: PerCost = dict(zip(checked, places, strict=True)) if isinstance(checked, dict) else places
        return cls([_values(checked)[int(place)] for place in reader.arrange(numbered, "cost_limits")])

    def __len__(self) -> int:
        return len(self.each)

    def same_kinds(self, other: "Limits") -> bool:
        """Whether the two differ at most in their numbers."""
        return (
            np.array_equal(self.signs, other.signs)
            and np.array_equal(self.kinds, other.kinds)
            and np.array_equal(self.is_chance, other.is_chance)
        )

    def violated(self, statistics: np.ndarray) -> np.ndarray:
        """Which of the episodes' statistics, shape (..., n_costs), are out of range."""
        return snapped(self.signs * statistics, self.thresholds) > self.thresholds

    def constraint_values(self, statistics: np.ndarray) -> np.ndarray:
        """From the episodes' statistics, shape (..., n_costs)."""
        if self.plain:
            return statistics
        return np.where(self.is_chance, self.violated(statistics), self.signs * statistics)

    def for_user(self, constraint_values: np.ndarray) -> np.ndarray:
        """In the user's terms: under a lower limit they get their sign back."""
        return np.where(self.is_chance, constraint_values, self.signs * constraint_values) + 0.0  # never -0.0


def default_episodes(limits: Limits) -> int:
    """The size of a test that was given none."""
    risks = limits.constraint_limits[limits.is_chance]
    return int(min(max([DEFAULT_EPISODES, *np.ceil(DEFAULT_EVENTS / risks)]), MAX_EPISODES))
