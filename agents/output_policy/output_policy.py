"""Algorithm 2's output: a weighted mixture of the rounds' policies, one drawn for each episode."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import maybe_transpose

from safe_acrobot.agents.output_policy.actors import Actor, Blueprint, Memory
from safe_acrobot.agents.output_policy.member import Member
from safe_acrobot.agents.storage import (
    POLICY_FILE,
    RUN_MARK,
    PathLike,
    StorageError,
    check_version,
    load_state,
    read_json,
    reading,
    save_state,
)
from safe_acrobot.agents.storage.describe import describe, rebuild
from safe_acrobot.wrappers.adapter import row


class OutputPolicy:
    """Its expected return and costs are the `weights`-weighted means of its members'.

    `rounds` says which round each member is from. Members of weight 0 are never played; `certify` may
    give them weight. `worst_costs` are the largest episode costs seen while it was made.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        members: Sequence[Member | dict[str, Any]],
        weights: Sequence[float] | np.ndarray,
        worst_costs: np.ndarray | None = None,
        cost_discount: float = 1.0,
    ) -> None:
        self.members = [member if isinstance(member, Member) else Member(**member) for member in members]
        self.blueprint, self.weights = blueprint, np.array(weights, dtype=float)
        if (
            self.weights.shape != (len(members),)
            or (self.weights < 0).any()
            or not np.isclose(self.weights.sum(), 1)
        ):
            raise ValueError(f"expected {len(members)} weights that sum to 1, found {self.weights.tolist()}")
        self.worst_costs, self.cost_discount = worst_costs, cost_discount
        self.observation_space, self.action_space = blueprint.observation_space, blueprint.action_space
        self._actors: dict[int, Actor] = {}
        self._rng = np.random.default_rng()

    @property
    def rounds(self) -> list[int]:
        return [member.round for member in self.members]

    def worst_of(self, count: int) -> np.ndarray:
        """`worst_costs`, or -inf if none were seen for an env with `count` costs."""
        known = self.worst_costs
        return known if known is not None and len(known) == count else np.full(count, -np.inf)

    def actor(self, index: int) -> Actor:
        if index not in self._actors:
            self._actors[index] = Actor(self.blueprint, self.members[index])
        return self._actors[index]

    def reweighted(self, weights: np.ndarray) -> "OutputPolicy":
        """The mixture with other weights, less the members that they leave out."""
        kept = np.flatnonzero(weights > 0)
        members = [self.members[index] for index in kept]
        return OutputPolicy(self.blueprint, members, weights[kept], self.worst_costs, self.cost_discount)

    def set_random_seed(self, seed: int | None = None) -> None:
        self._rng = np.random.default_rng(seed)

    def batched(self, observations: Any) -> Any:
        """A batch of observations, checked and laid out as the members take them."""
        return _batched(observations, self.observation_space)[0]

    def predict(
        self,
        observation: Any,
        state: Memory | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Memory]:
        """SB3's `predict`. Pass `state` back in: it keeps each env with one member until `episode_start`."""
        batch, size, single = _batched(observation, self.observation_space)
        starts = np.broadcast_to(np.asarray(False if episode_start is None else episode_start, bool), size)
        if state is None:
            state, starts = (np.zeros(size, np.int64),), np.ones(size, bool)
        elif len(state[0]) != size:
            raise ValueError(f"state is for {len(state[0])} envs but there are {size} observations")
        drawn, memory = state[0].copy(), tuple(part.copy() for part in state[1:])
        if starts.any():
            drawn[starts] = self._rng.choice(
                len(self.weights), starts.sum(), p=self.weights / self.weights.sum()
            )

        actions = np.empty((size, *(self.action_space.shape or ())), self.action_space.dtype)
        after = memory
        for index in np.unique(drawn).tolist():
            envs = np.flatnonzero(drawn == index)
            masks = None if action_masks is None else np.reshape(action_masks, (size, -1))[envs]
            before = tuple(part[:, envs] for part in memory)
            actions[envs], parts = self.actor(index).act(
                row(batch, envs), self._rng, before, starts[envs], deterministic, masks
            )
            after = after or tuple(np.zeros((len(part), size, part.shape[2]), part.dtype) for part in parts)
            for whole, part in zip(after, parts, strict=True):
                whole[:, envs] = part
        return (actions[0, ...] if single else actions), (drawn, *after)

    def save(self, path: PathLike) -> None:
        """Write a file for `load_policy`. It holds no pickles."""
        state = {name: getattr(self, name) for name in ("weights", "worst_costs", "cost_discount")}
        state["members"] = [member.state_dict() for member in self.members]
        save_state(path, "policy", {"blueprint": describe(vars(self.blueprint)), **state})


def _batched(observation: Any, space: spaces.Space) -> tuple[Any, int, bool]:
    """Observations as a batch, its size, and whether they came as a single one."""
    if isinstance(space, spaces.Dict):
        parts = {key: _batched(observation[key], part) for key, part in space.spaces.items()}
        return {key: part[0] for key, part in parts.items()}, *next(iter(parts.values()))[1:]
    if isinstance(observation, tuple) and len(observation) == 2 and isinstance(observation[1], dict):
        raise ValueError("predict takes an observation, not the (observation, info) that reset returns")
    array = maybe_transpose(np.asarray(observation), space)
    if space.shape not in (array.shape, array.shape[1:]):
        raise ValueError(
            f"expected an observation of shape {space.shape} or a batch of them, found {array.shape}"
        )
    single = array.shape == space.shape
    return (array[None], 1, True) if single else (array, len(array), False)


def load_policy(path: PathLike, trusted: Sequence[type] = ()) -> OutputPolicy:
    """The output policy of a finished run folder, or a file that `OutputPolicy.save` wrote.

    No code that the file names is imported: list your own policy or extractor classes in `trusted`.
    """
    path = Path(path)
    if path.is_dir():
        if (path / RUN_MARK).exists():
            check_version(read_json(path / RUN_MARK).get("format"), path)
        if not (path / POLICY_FILE).exists():
            raise StorageError(
                f"{path} has no {POLICY_FILE}. If it is an unfinished run: safe-acrobot resume {path}"
            )
        path /= POLICY_FILE
    state = load_state(path, "policy")
    with reading(path):
        policy = OutputPolicy(Blueprint(**rebuild(state.pop("blueprint"), trusted)), **state)
        policy.actor(0)
    return policy
