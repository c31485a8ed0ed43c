"""Algorithm 2's output: a weighted mixture of the rounds' policies, one drawn for each episode."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import maybe_transpose

from safe_acrobot.agents.limits import Checked, CostLimits, checked_limits
from safe_acrobot.agents.output_policy.actors import Actor
from safe_acrobot.agents.output_policy.blueprint import Blueprint
from safe_acrobot.agents.output_policy.exploration import Memory
from safe_acrobot.agents.output_policy.export import export
from safe_acrobot.agents.output_policy.member import Member
from safe_acrobot.agents.output_policy.normalizers import GYMNASIUM_NORMALIZER_WARNING
from safe_acrobot.agents.output_policy.transplant import copy_to
from safe_acrobot.agents.report import LimitWarning, Report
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
from safe_acrobot.agents.storage.describe import named_in
from safe_acrobot.agents.storage.files import as_if_saved
from safe_acrobot.agents.training_setup import TrainingSetup, worst_of_all
from safe_acrobot.wrappers.adapter import row
from safe_acrobot.wrappers.costs import CostKey

STATELESS_CALLS = 3  # in a row: one or two are someone trying it out


class OutputPolicy:
    """Its expected return and costs are the `weights`-weighted means of its members'.

    One member is drawn for each episode. `rounds` says which round each is from, and `report` is the
    certificate, if there is one. Training and `load_policy` make these objects.

    :param blueprint: What the members' networks share.
    :param members: Snapshots of the policy.
    :param weights: The chance of each member. Those of weight 0 are never played, but `certify` may use them.
    :param worst_costs: The largest costs of all training. No verdict uses them.
    :param cost_discount: The discount of the sums that the limits are on.
    :param cost_limits: Those that it was trained or certified with.
    :param cost_key: Where in `info` the costs are.
    :param deterministic: Whether it always takes the most likely action.
    :param setup: The whole record of its training, in place of `cost_discount`, `cost_limits` and `cost_key`.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        members: Sequence[Member | dict[str, Any]],
        weights: Sequence[float] | np.ndarray,
        worst_costs: np.ndarray | None = None,
        cost_discount: float = 1.0,
        cost_limits: CostLimits | None = None,
        cost_key: CostKey | None = None,
        deterministic: bool = False,
        setup: TrainingSetup | None = None,
    ) -> None:
        self.members = [member if isinstance(member, Member) else Member(**member) for member in members]
        self.blueprint, self.weights = blueprint, np.array(weights, dtype=float)
        fits = self.weights.shape == (len(members),) and (self.weights >= 0).all()
        if not fits or not np.isclose(self.weights.sum(), 1):
            raise ValueError(f"expected {len(members)} weights that sum to 1, found {self.weights.tolist()}")
        self.worst_costs = worst_costs
        self.deterministic = deterministic
        if setup is None:
            setup = TrainingSetup(
                None if cost_limits is None else checked_limits(cost_limits), cost_key, cost_discount
            )
        self.setup = replace(
            setup, worst=worst_of_all(setup.worst, *(member.worst for member in self.members))
        )
        self._env_prepared = False
        self.observation_space, self.action_space = blueprint.observation_space, blueprint.action_space
        self.report: Report | None = None
        self._actors: dict[int, Actor] = {}
        self._rng = np.random.default_rng()
        self._stateless_calls, self._warned = 0, set[str]()

    @property
    def cost_limits(self) -> Checked | None:
        """Those that it was trained or certified with."""
        return self.setup.cost_limits

    @cost_limits.setter
    def cost_limits(self, limits: CostLimits | None) -> None:
        self.setup = replace(self.setup, cost_limits=None if limits is None else checked_limits(limits))

    @property
    def cost_key(self) -> CostKey | None:
        """Where in `info` its costs are."""
        return self.setup.cost_key

    @cost_key.setter
    def cost_key(self, key: CostKey | None) -> None:
        self.setup = replace(self.setup, cost_key=key)

    @property
    def cost_discount(self) -> float:
        """The discount of the sums that its limits are on."""
        return self.setup.cost_discount

    @cost_discount.setter
    def cost_discount(self, discount: float) -> None:
        self.setup = replace(self.setup, cost_discount=discount)

    @property
    def needs_masks(self) -> bool:
        """Whether it was trained with action masks."""
        return self.blueprint.takes_masks and self.setup.masked is not False

    @property
    def rounds(self) -> list[int]:
        return [member.round for member in self.members]

    @property
    def chances(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    def actor(self, index: int) -> Actor:
        if index not in self._actors:
            self._actors[index] = Actor(self.blueprint, self.members[index])
        return self._actors[index]

    def with_members(self, members: Sequence[Member], weights: np.ndarray) -> "OutputPolicy":
        """Another policy under the same terms, with no certificate."""
        return OutputPolicy(
            self.blueprint,
            members,
            weights,
            self.worst_costs,
            deterministic=self.deterministic,
            setup=self.setup,
        )

    def reweighted(self, weights: np.ndarray) -> "OutputPolicy":
        """The mixture with other weights, less the members that they leave out."""
        kept = np.flatnonzero(weights > 0)
        return self.with_members([self.members[index] for index in kept], weights[kept])

    def set_random_seed(self, seed: int | None = None) -> None:
        self._rng = np.random.default_rng(seed)

    def batched(self, observations: Any) -> Any:
        """A batch of observations, checked and laid out as the members take them."""
        return _batched(observations, self.observation_space)[0]

    def act(
        self,
        batch: Any,
        drawn: np.ndarray,
        memory: Memory,
        starts: np.ndarray,
        deterministic: bool,
        masks: np.ndarray | None,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, Memory]:
        """Each env's action, by the member `drawn` for it. Tests and `predict` both come through here."""
        space: Any = self.action_space
        # SB3 trains on a Box of integers with fractional actions, so those are what it must get.
        fractional = isinstance(space, spaces.Box) and space.dtype.kind != "f"
        actions = np.empty((len(drawn), *space.shape), np.float32 if fractional else space.dtype)
        after = tuple(part.copy() for part in memory)
        for index in np.flatnonzero(np.bincount(drawn)).tolist():
            envs = np.flatnonzero(drawn == index)
            before, own_masks = (
                tuple(part[:, envs] for part in memory),
                None if masks is None else masks[envs],
            )
            actions[envs], parts = self.actor(index).act(
                row(batch, envs), rng, before, starts[envs], deterministic or self.deterministic, own_masks
            )
            after = after or tuple(np.zeros((len(p), len(drawn), p.shape[2]), p.dtype) for p in parts)
            for whole, part in zip(after, parts, strict=True):
                whole[:, envs] = part
        return actions, after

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
        self._stateless_calls = self._stateless_calls + 1 if state is None and not starts.all() else 0
        if state is None:
            state, starts = (np.zeros(size, np.int64),), np.ones(size, bool)
        elif len(state[0]) != size:
            raise ValueError(f"state is for {len(state[0])} envs but there are {size} observations")
        drawn = state[0].copy()
        if starts.any():
            drawn[starts] = self._rng.choice(len(self.weights), starts.sum(), p=self.chances)
        masks = None if action_masks is None else np.reshape(action_masks, (size, -1))
        actions, memory = self.act(batch, drawn, state[1:], starts, deterministic, masks, self._rng)
        remembers = self.blueprint.is_recurrent or (bool(memory) and not self.deterministic)
        self._warn_if_untested(deterministic, remembers, masks is not None)
        return (actions[0, ...] if single else actions), (drawn, *memory)

    def _warn_if_untested(self, deterministic: bool, remembers: bool, masked: bool) -> None:
        faults = []
        if self.needs_masks and not masked:
            faults.append(
                "this policy was trained with action masks, and without them it may take forbidden actions. "
                "Pass action_masks=env.action_masks() to predict."
            )
        if self.blueprint.env_statistics.moments is not None and not self._env_prepared:
            faults.append(GYMNASIUM_NORMALIZER_WARNING)
        if deterministic and not self.deterministic:
            faults.append(
                "deterministic=True plays another policy than the sampling one that was held to the limits, and it "
                "may break them. Get a tested one from certify(..., single=True, deterministic=True)."
            )
        if self._stateless_calls == STATELESS_CALLS and (remembers or np.count_nonzero(self.weights) > 1):
            faults.append(
                "with no state, predict starts afresh at every step, which is a policy that nothing tested. Pass "
                "the state that it returns back in, or get one network from certify(..., single=True)."
            )
        for fault in faults:
            if fault not in self._warned:
                self._warned.add(fault)
                warnings.warn(fault, LimitWarning, stacklevel=3)

    def _only_member(self, verb: str) -> Member:
        if np.count_nonzero(self.weights) > 1:
            raise ValueError(
                f"cannot {verb} a mixture of {np.count_nonzero(self.weights)} networks: get one from "
                "certify(policy, env, single=True)"
            )
        return self.members[int(self.weights.argmax())]

    def prepare_env(self, env: Any) -> None:
        """Give an env's normalising wrappers the statistics of training, and freeze them.

        Most policies take raw observations, and then this does nothing. It is needed after training behind
        Gymnasium's `NormalizeObservation`, or with a wrapper such as `VecFrameStack` outside `VecNormalize`.

        :param env: The env to deploy in, with the same wrappers as in training.
        """
        self.blueprint.env_statistics.apply_to(env)
        self._env_prepared = True

    def export(self, path: PathLike) -> None:
        """Write an ONNX graph from raw observations to actions, with the report in its metadata.

        :param path: The file. It is replaced only once the graph has been seen to act as this policy does.
        """
        export(
            self.blueprint,
            self._only_member("export"),
            self.deterministic,
            self.needs_masks,
            self.report,
            path,
        )

    def copy_to(self, model: Any) -> None:
        """Make an SB3 model, with its VecNormalize, act as this policy does.

        :param model: One with the same spaces and network. If it does not fit, it is left as it was.
        """
        copy_to(self.blueprint, self._only_member("copy"), self.deterministic, self.report, model)

    def state_dict(self) -> dict[str, Any]:
        return {
            "blueprint": self.blueprint.state_dict(),
            "members": [member.state_dict() for member in self.members],
            "weights": self.weights,
            "worst_costs": self.worst_costs,
            "deterministic": self.deterministic,
            "setup": self.setup.state_dict(),
            "report": self.report and self.report.state_dict(),
        }

    @classmethod
    def restored(cls, state: dict[str, Any], trusted: Sequence[Any]) -> "OutputPolicy":
        """From a `state_dict`. Formats 1 and 2 have the constructor's other arguments in place of a `setup`."""
        report = state.pop("report", None)
        setup = TrainingSetup.restored(state.pop("setup")) if "setup" in state else None
        policy = cls(Blueprint.restored(state.pop("blueprint"), trusted), **state, setup=setup)
        policy.report = report and Report.restored(report)
        policy.actor(0)
        return policy

    def reloaded(self) -> "OutputPolicy":
        """The policy that `load_policy` would return after `save`."""
        state = as_if_saved(self.state_dict())
        try:
            return OutputPolicy.restored(
                state, named_in([self.blueprint.policy_class, self.blueprint.policy_kwargs])
            )
        except StorageError as error:
            warnings.warn(f"load_policy will not be able to read this policy: {error}", stacklevel=2)
            return self

    def save(self, path: PathLike) -> None:
        """Write a file for `load_policy`. It holds no pickles.

        :param path: The file.
        """
        save_state(path, "policy", self.state_dict())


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


def load_policy(path: PathLike, trusted: Sequence[Any] = ()) -> OutputPolicy:
    """The output policy of a finished run folder, or a file that `OutputPolicy.save` wrote.

    No code that the file names is imported: list your own classes, functions and modules in `trusted`.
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
        return OutputPolicy.restored(state, trusted)
