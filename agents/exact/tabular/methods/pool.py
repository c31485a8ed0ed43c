"""The deterministic policies that have been found, and their best mixture."""

from typing import NamedTuple

import numpy as np

from safe_acrobot.agents.exact.tabular.methods.mixture import Mixture
from safe_acrobot.agents.exact.tabular.model import Column, Model


class Entry(NamedTuple):
    value: float
    excess: (
        np.ndarray
    )  # the costs less the limits, in units of the limits' sizes. For a loop, just the costs.
    is_loop: bool


class Pool:
    """`rewards` give the values. They are the model's, until `revalue`."""

    def __init__(self, model: Model, first: Column) -> None:
        self.model = model
        self.rewards = model.rewards
        self.columns: list[Column] = []
        self.earnings: list[float] = []  # each one's discounted sum of |reward|
        self.mixture = Mixture(*self._measured(first)[:2])

    def _value(self, column: Column) -> float:
        rewards = np.broadcast_to(self.rewards, self.model.shape)
        return float(np.vdot(np.take_along_axis(rewards, column.actions[..., None, :], -2), column.visits))

    def _measured(self, column: Column) -> Entry:
        model = self.model
        places = column.actions * len(model.states) + model.states
        occupancy = np.bincount(places.ravel(), column.visits.ravel(), model.rewards.size)
        value, costs = model.totals(occupancy)
        self.columns.append(
            column._replace(actions=column.actions.astype(np.min_scalar_type(model.shape[-2])))
        )
        self.earnings.append(float(np.abs(model.rewards).ravel() @ occupancy))
        excess = (costs - (not column.is_loop) * model.limits) / model.sizes
        return Entry(value if self.rewards is model.rewards else self._value(column), excess, column.is_loop)

    def add(self, column: Column) -> Entry:
        self.mixture.add(*(entry := self._measured(column)))
        return entry

    def revalue(self, rewards: np.ndarray, prices: np.ndarray) -> None:
        """Go on with the mixture's own columns, and `rewards` that have the costs at these `prices` in them."""
        self.rewards = rewards
        self.mixture.revalue(
            {index: self._value(self.columns[index]) for index in self.mixture.basic}, prices
        )

    def occupancy(self, weights: np.ndarray | None = None, passing: bool = False) -> np.ndarray:
        """Of the mixture, or of other `weights`. With `passing`, the visits before the long run."""
        weights = self.mixture.weights if weights is None else weights
        total = np.zeros(self.model.shape)
        for index in np.flatnonzero(weights).tolist():
            column = self.columns[index]
            if (visits := column.passing if passing else column.visits) is not None:
                total += self.model.spread(column.actions, weights[index] * visits)
        return total
