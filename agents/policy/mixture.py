"""Algorithm 2's output: a weighted mixture of the rounds' policies, one drawn for each episode."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot.agents.constraints.limits import Checked
from safe_acrobot.agents.constraints.record import worst_of_all
from safe_acrobot.agents.constraints.training_setup import TrainingSetup
from safe_acrobot.agents.policy.export.onnx_file import export
from safe_acrobot.agents.policy.export.sb3_model import copy_to
from safe_acrobot.agents.policy.observations import as_batch
from safe_acrobot.agents.policy.snapshots.actor import Actor
from safe_acrobot.agents.policy.snapshots.compiled import CompiledActor, fastest_actor
from safe_acrobot.agents.policy.snapshots.exploration import empty_memory
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.policy.snapshots.spec import PolicySpec
from safe_acrobot.agents.policy.usage import UsageWarnings, inferred_starts
from safe_acrobot.agents.report import Report
from safe_acrobot.agents.storage import PathLike, StorageError, migrations, save_state
from safe_acrobot.agents.storage.describe import named_in
from safe_acrobot.agents.storage.files import as_if_saved
from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.batches import Observations, is_finite, row
from safe_acrobot.wrappers.costs import CostKey


class OutputPolicy:
    """A mixture policy: snapshots from training, of which one is drawn for each episode.

    Its expected return and costs are the weighted means of its members'. `report` is the result of its test, if it
    came from `certify`, and otherwise None. Training, `certify` and `load_policy` make these objects.

    :param spec: What the members' networks share.
    :param members: Snapshots of the policy.
    :param weights: The probability of each member. Those of weight 0 are never played, but `certify` may use them.
    :param setup: How it was trained.
    :param deterministic: Whether it always takes the most likely action.
    """

    def __init__(
        self,
        spec: PolicySpec,
        members: Sequence[Member],
        weights: Sequence[float] | np.ndarray,
        setup: TrainingSetup,
        deterministic: bool = False,
    ) -> None:
        self.members = list(members)
        self.spec = spec
        self.weights = np.array(weights, dtype=float)
        fits = self.weights.shape == (len(members),) and (self.weights >= 0).all()
        if not fits or not np.isclose(self.weights.sum(), 1):
            raise ValueError(f"expected {len(members)} weights that sum to 1, found {self.weights.tolist()}")
        self.deterministic = deterministic
        self.setup = replace(
            setup, worst=worst_of_all(setup.worst, *(member.worst for member in self.members))
        )
        self._env_prepared = False
        self.observation_space = spec.observation_space
        self.action_space = spec.action_space
        self.report: Report | None = None
        self._actors: dict[tuple[int, bool], Actor | CompiledActor] = {}
        self._rng = np.random.default_rng()
        self._usage = UsageWarnings()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_actors": {}}

    @property
    def cost_limits(self) -> Checked | None:
        """Those that it was trained or certified with."""
        return self.setup.cost_limits

    @property
    def cost_key(self) -> CostKey | None:
        """Where in `info` its costs are."""
        return self.setup.cost_key

    @property
    def cost_discount(self) -> float:
        """The discount of the sums that its limits are on."""
        return self.setup.cost_discount

    @property
    def needs_masks(self) -> bool:
        """Whether it was trained with action masks."""
        return self.spec.takes_masks and self.setup.masked is not False

    @property
    def rounds(self) -> list[int]:
        """The round of training that each member is from."""
        return [member.round for member in self.members]

    @property
    def probabilities(self) -> np.ndarray:
        """The weights, with a sum of exactly 1."""
        return self.weights / self.weights.sum()

    @property
    def _is_mixture(self) -> bool:
        return bool(np.count_nonzero(self.weights) > 1)

    def _actor(self, index: int, deterministic: bool) -> Actor | CompiledActor:
        if (index, deterministic) not in self._actors:
            self._actors[index, deterministic] = fastest_actor(self.spec, self.members[index], deterministic)
        return self._actors[index, deterministic]

    def with_members(self, members: Sequence[Member], weights: np.ndarray) -> "OutputPolicy":
        """Another policy with the same limits and record of training, and no report.

        :param members: Its snapshots.
        :param weights: Their probabilities.
        """
        return OutputPolicy(self.spec, members, weights, self.setup, self.deterministic)

    def reweighted(self, weights: np.ndarray) -> "OutputPolicy":
        """The mixture with other weights, without the members that they leave out. It has no report.

        :param weights: One for each member, with a sum of 1.
        """
        kept = np.flatnonzero(weights > 0)
        return self.with_members([self.members[index] for index in kept], weights[kept])

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the draws of members and of actions in `predict`.

        :param seed: None for a fresh seed.
        """
        self._rng = np.random.default_rng(seed)

    def batched(self, observations: Observations) -> Any:
        """Check observations, and lay them out as the members take them.

        :param observations: One, or a batch.
        """
        return as_batch(observations, self.observation_space)[0]

    def act(
        self,
        batch: Any,
        drawn: np.ndarray,
        memory: np.ndarray | None,
        starts: np.ndarray,
        deterministic: bool,
        masks: np.ndarray | None,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each env's action, by the member that was drawn for it. Tests and `predict` both come through here.

        :param batch: The observations, from `batched`.
        :param drawn: The index of each env's member.
        :param memory: What the last call returned, or None at first.
        :param starts: Which envs are at the start of an episode.
        :param deterministic: Whether to take the most likely action.
        :param masks: The action masks, if the policy takes any.
        :param rng: The source of all its randomness.
        :return: The actions, and the memory for the next call.
        """
        deterministic = deterministic or self.deterministic
        if memory is None:
            memory = empty_memory(self._actor(int(drawn[0]), deterministic).memory_sizes, len(drawn))
        elif memory.itemsize:
            memory = memory.copy()
            memory[starts] = 0
        actions = np.empty((len(drawn), *(self.action_space.shape or ())), self.spec.action_dtype)
        counts = np.bincount(drawn)
        for index in counts.nonzero()[0].tolist():
            envs = slice(None) if counts[index] == len(drawn) else (drawn == index).nonzero()[0]
            own = memory[envs] if memory.itemsize else memory
            own_masks = None if masks is None else masks[envs]
            actions[envs] = self._actor(index, deterministic).act(
                row(batch, envs), own, deterministic, own_masks, rng
            )
            if memory.itemsize:
                memory[envs] = own
        return actions, memory

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Choose actions, as SB3's `predict` does.

        :param observation: One raw observation, or a batch of them.
        :param state: What the last call returned. It keeps each env with one member. None starts new episodes.
        :param episode_start: Which envs are at the start of an episode, and so draw a new member. Without it,
            a policy whose episodes all had one length counts the steps, and any other raises if none seems to end.
        :param deterministic: Whether to take the most likely action. That is another policy than the one that was
            tested, unless it was certified with `deterministic=True`, in which case it always does.
        :param action_masks: For a policy that was trained with them, as `MaskablePPO` takes them.
        :return: The actions, and the state for the next call.
        """
        batch, size, single = as_batch(observation, self.observation_space)
        if not is_finite(batch):
            raise ValueError(
                "expected a finite observation, found NaN or infinity, which no test has covered"
            )
        starts = np.broadcast_to(np.asarray(False if episode_start is None else episode_start, bool), size)
        self._usage.note_call(is_stateless=state is None and not starts.all())
        drawn, memory, steps = state or (np.zeros(size, np.int64), None, np.zeros(size, np.int64))
        if state is None:
            starts = np.ones(size, bool)
        elif len(drawn) != size:
            raise ValueError(f"state is for {len(drawn)} envs but there are {size} observations")
        elif episode_start is None and (self.spec.is_recurrent or self._is_mixture):
            starts = inferred_starts(steps, self.setup.lengths)
        drawn = drawn.copy()
        if starts.any():
            drawn[starts] = self._rng.choice(len(self.weights), starts.sum(), p=self.probabilities)
        masks = None if action_masks is None else np.reshape(action_masks, (size, -1))
        actions, memory = self.act(batch, drawn, memory, starts, deterministic, masks, self._rng)
        remembers = self.spec.is_recurrent or (memory.itemsize > 0 and not self.deterministic)
        self._usage.warn(
            lacks_masks=self.needs_masks and masks is None,
            lacks_statistics=self.spec.env_statistics.moments is not None and not self._env_prepared,
            made_deterministic=deterministic and not self.deterministic,
            needs_state=remembers or self._is_mixture,
        )
        return (actions[0, ...] if single else actions), (drawn, memory, np.where(starts, 1, steps + 1))

    def _only_member(self, verb: str) -> Member:
        if self._is_mixture:
            raise ValueError(
                f"cannot {verb} a mixture of {np.count_nonzero(self.weights)} networks: get one from "
                "certify(policy, env, single=True)"
            )
        return self.members[int(self.weights.argmax())]

    def prepare_env(self, env: AnyEnv) -> None:
        """Give an env's normalising wrappers the statistics of training, and freeze them.

        Most policies take raw observations, and then this does nothing. It is needed after training behind
        Gymnasium's `NormalizeObservation`, or with a wrapper such as `VecFrameStack` outside `VecNormalize`.

        :param env: The env to deploy in, with the same wrappers as in training.
        """
        self.spec.env_statistics.apply_to(env)
        self._env_prepared = True

    def export(self, path: PathLike) -> None:
        """Write an ONNX graph from raw observations to actions, with the report in its metadata.

        :param path: The file. It is replaced only once the graph has been seen to act as this policy does. A file
            that met its limits is kept as in `save`.
        """
        export(
            self.spec,
            self._only_member("export"),
            self.deterministic,
            self.needs_masks,
            self.report,
            path,
        )

    def copy_to(self, model: BaseAlgorithm) -> None:
        """Make an SB3 model, with its VecNormalize, act as this policy does.

        :param model: One with the same spaces and network. If it does not fit, it is left as it was.
        """
        copy_to(self.spec, self._only_member("copy"), self.deterministic, self.report, model)

    def state_dict(self) -> dict[str, Any]:
        """The policy as plain data."""
        return {
            "blueprint": self.spec.state_dict(),
            "members": [member.state_dict() for member in self.members],
            "weights": self.weights,
            "deterministic": self.deterministic,
            "setup": self.setup.state_dict(),
            "report": self.report and self.report.state_dict(),
        }

    @classmethod
    def restored(cls, state: dict[str, Any], trusted: Sequence[Any]) -> "OutputPolicy":
        """The reverse of `state_dict`.

        :param state: Of any format.
        :param trusted: As in `load_policy`.
        """
        state = migrations.policy_state(state)
        policy = cls(
            PolicySpec.restored(state["blueprint"], trusted),
            [Member.restored(member) for member in state["members"]],
            state["weights"],
            TrainingSetup.restored(state["setup"]),
            state["deterministic"],
        )
        policy.report = state["report"] and Report.restored(state["report"])
        # A network that cannot be built fails now, and not at the first action.
        policy.spec.build(policy.members[0])
        return policy

    def reloaded(self) -> "OutputPolicy":
        """The policy that `load_policy` would return after `save`. It shares this one's record."""
        state = as_if_saved(self.state_dict())
        try:
            policy = OutputPolicy.restored(state, named_in([self.spec.policy_class, self.spec.policy_kwargs]))
        except StorageError as error:
            warnings.warn(f"load_policy will not be able to read this policy: {error}", stacklevel=2)
            return self
        policy.setup = replace(policy.setup, record=self.setup.record)
        return policy

    def save(self, path: PathLike) -> None:
        """Write a file for `load_policy`. It holds no pickles.

        :param path: The file. If it holds a policy that met its limits and this one has not, it is kept: this one
            is written beside it, and a `ValueError` says where.
        """
        save_state(path, "policy", self.state_dict())
