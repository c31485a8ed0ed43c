"""Checking that a copy of a member acts as the member does."""

import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from safe_acrobot.agents.output_policy.actors import Actor
from safe_acrobot.agents.output_policy.blueprint import Blueprint
from safe_acrobot.agents.output_policy.member import Member

PROBES = 32
TOLERANCE = 1e-3  # of an action's size; rounding is far below it, and a wrong network far above
TIES = 0.1  # the share of discrete actions that may differ, where two scores are equal but for rounding


def _drawn(space: Any, centre: Any, spread: Any, rng: np.random.Generator) -> np.ndarray:
    if isinstance(space, spaces.Box) and space.dtype.kind == "f":
        values = centre + spread * rng.standard_normal((PROBES, *space.shape))
        return values.astype(space.dtype)
    space = copy.deepcopy(space)
    space.seed(int(rng.integers(2**31)))
    return np.array([space.sample() for _ in range(PROBES)], space.dtype)


def probes(blueprint: Blueprint, member: Member) -> Any:
    """A batch of observations, of the sizes that the member's statistics expect."""
    rng, space = np.random.default_rng(0), blueprint.observation_space
    usual: dict[Any, tuple[Any, Any]] = {
        key: (mean, deviation) for key, (mean, deviation, _) in member.normalization.items()
    }
    if isinstance(space, spaces.Dict):
        return {key: _drawn(part, *usual.get(key, (0, 1)), rng) for key, part in space.items()}
    if not usual and member.mlp is not None and member.mlp.get("mean") is not None:
        usual[None] = member.mlp["mean"].reshape(space.shape), 1 / member.mlp["scale"].reshape(space.shape)
    return _drawn(space, *usual.get(None, (0, 1)), rng)


def greedy_actions(blueprint: Blueprint, member: Member, observations: Any) -> np.ndarray:
    return Actor(blueprint, member).act(
        observations, np.random.default_rng(0), (), np.ones(PROBES, bool), True, None
    )[0]


def act_alike(found: np.ndarray, expected: np.ndarray, space: spaces.Space) -> bool:
    if found.size != expected.size:
        return False
    if isinstance(space, spaces.Box):
        return bool(
            np.abs(found.ravel() - expected.ravel()).max() <= TOLERANCE * max(1.0, np.abs(expected).max())
        )
    return bool(np.mean(found.ravel() != expected.ravel()) <= TIES)
