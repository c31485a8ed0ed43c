"""The keywords of the agents and the callback, with their defaults and checks. Importing this does not load torch."""

import difflib
import inspect
import reprlib
import textwrap
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self, TypedDict, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

MAX_EPISODES = 10**7


def _not_a_flag(value: object) -> Any:
    if isinstance(value, bool):
        raise ValueError("input should be a number")
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(gt=0, le=1)]
Count = Annotated[Whole, Field(ge=1, le=10**7)]
Auto = Literal["auto"]


def unknown_name(name: str, known: list[str], kind: str = "setting") -> str:
    """An error message that suggests the nearest of the `known` names."""
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)
    return f"unknown {kind} {reprlib.repr(name)}" + (f"; did you mean {nearest[0]!r}?" if nearest else "")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; found {reprlib.repr(value)}")


def check_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, Real) and 0 < value < float("inf")):
            raise ValueError(f"{name} must be a positive number, found {reprlib.repr(value)}")


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        """Validate `values`. The first fault becomes a one-line ValueError."""
        for name in values:
            if name not in cls.model_fields:
                raise ValueError(unknown_name(str(name), list(cls.model_fields)))
        try:
            return cls(**values)
        except ValidationError as error:
            fault = error.errors()[0]
            message = fault["msg"].removeprefix("Value error, ")
            if fault["loc"]:
                message = f"{fault['loc'][0]}: {message[0].lower()}{message[1:]}, found "
                message += reprlib.repr(fault["input"])
            raise ValueError(message) from None

    @classmethod
    def taken_from(cls, other: "Settings") -> dict[str, Any]:
        """Those of `other`'s values that this class has too."""
        return {name: getattr(other, name) for name in cls.model_fields}


class DualSettings(Settings):
    """The keywords that control the Lagrange multipliers. The callback and both agents take them.

    A round is the interval between two updates of the multipliers. Greek letters are the paper's.
    """

    dual: Literal["arcpo", "pdo", "pid"] = "arcpo"
    """The update of the multipliers: AR-CPO's, plain dual ascent (PDO), or PID-Lagrangian."""
    schedule: Literal["scale-free", "paper"] = "scale-free"
    """With "scale-free", step sizes adapt to the units of the rewards and costs. "paper" is the published
    algorithm in raw units, with none of this package's additions."""
    step_size: Positive | Auto = "auto"
    """The learning rate of the multipliers (η). Under the paper's schedule, "auto" is 0.0003, or 0.0005 for PDO
    and PID."""
    average_weight: Fraction | Auto = "auto"
    """The weight of the latest round in the averaged multipliers and in the output policy (α)."""
    search_weight: Fraction | Auto = "auto"
    """The weight of the latest multipliers, against their average, in those that shape the reward (q). "auto" is 1,
    which turns the acceleration off. It is α under the paper's schedule, and at least 0.5 for `OffPolicyARCPO`."""
    regularization: NotNegative = 1e-4
    """The weight decay of the multipliers (μ)."""
    multiplier_bound: Annotated[float, Field(gt=0)] = 1000.0
    """The largest multiplier (2B), in the units of the schedule."""
    lead: NotNegative | Auto = "auto"
    """The proportional gain, as in PID-Lagrangian methods. It reduces oscillation. "auto" is 3 divided by the
    number of continuous actions, and at least 1. For a learner with a replay buffer it is 0.5."""
    paper_scale: Fraction = 1.0
    """The scale s of α and q under the paper's schedule."""
    paper_horizon: Count = 45
    """The round H at which α and q stop falling under the paper's schedule."""
    temperature: NotNegative | Auto = "auto"
    """The entropy coefficient at the start (τ), as a fraction of the size of the shaped reward. A
    number also stops the annealing of a Gaussian's standard deviation."""
    final_temperature: NotNegative | Auto = "auto"
    """The entropy coefficient at the end.
    "auto" is a tenth of `temperature`, or under the paper's schedule the same."""
    margin: Annotated[Number, Field(ge=0, lt=1)] | Auto = "auto"
    """Constraint tightening: the fraction of each limit that training leaves unused. "auto" falls from 0.3 to 0.03
    over the run."""
    cost_discount: Fraction = 1.0
    """The discount of the sums of costs that the limits are on. With 1 they are plain sums."""
    round_episodes: Count | Auto = "auto"
    """The fewest finished episodes in a round."""
    round_steps: Count | Auto = "auto"
    """The fewest steps in a round, summed over the envs. "auto" is 1/200 of the run, up to 2,000."""
    max_members: Annotated[Whole, Field(ge=2, le=1024)] = 32
    """The most policy snapshots that the output policy mixes. Half as many again are archived for `certify`."""

    @model_validator(mode="after")
    def _temperature_falls_geometrically(self) -> Self:
        if self.final_temperature == 0 and self.temperature != 0:
            raise ValueError("final_temperature can be 0 only if temperature is 0: it falls geometrically")
        return self

    @property
    def is_paper_schedule(self) -> bool:
        """Whether to run the paper's algorithm with none of this package's additions."""
        return self.schedule == "paper"


class LearnerSettings(Settings):
    """The keywords of `ARCPO`'s TRPO learner."""

    gamma: Fraction | Auto = "auto"
    """The discount of the advantages. "auto" is 0.99, but up to 0.999 for the reward where episodes are long
    or can end early."""
    gae_lambda: Annotated[Number, Field(ge=0, le=1)] | Auto = "auto"
    """The λ of generalised advantage estimation. "auto" is 0.97, and for the policy it falls to as little as 0.75
    while the gradient is mostly noise."""
    n_steps: Count | Auto = "auto"
    """The steps of each env in a rollout. "auto" gives batches of 256 to 16,000, by the length of the run."""
    max_kl: Positive = 0.03
    """The size of the trust region at the start, as a KL divergence."""
    kl_decay: Fraction = 0.2
    """The fraction of `max_kl` that is left at the end of the run."""
    cg_steps: Annotated[Whole, Field(ge=1, le=1000)] = 10
    """The iterations of the conjugate gradient method for each natural gradient."""
    cg_damping: Positive = 0.1
    """What is added to the diagonal of the Fisher matrix."""
    fisher_share: Fraction = 0.25
    """The fraction of a rollout that estimates the Fisher matrix. At least 1,024 steps are used, or all."""
    learning_rate: Positive = 2e-3
    """The critic's learning rate at the start."""
    learning_rate_decay: Fraction = 0.2
    """The fraction of `learning_rate` that is left at the end of the run."""
    critic_epochs: Annotated[Whole, Field(ge=1, le=1000)] = 4
    """The critic's passes over each rollout."""
    critic_batch: Count | Auto = "auto"
    """The critic's minibatch size. "auto" is 1/32 of a rollout, from 64 to 512."""
    normalize_observations: bool = True
    """Whether to normalise Box observations, by running statistics that are saved with the policy."""
    look_ahead: bool = True
    """Whether to predict each update's effect on the costs, and raise the multipliers for one that would overshoot."""
    adaptive_kl: bool = True
    """Whether the trust region, the critic's steps, and an "auto" `step_size` and `gae_lambda` shrink while the
    policy gradient is mostly noise."""


class ARCPOSettings(DualSettings, LearnerSettings):
    """All of `ARCPO`'s keywords."""


class SoftActorCriticSettings(Settings):
    """The keywords of `OffPolicyARCPO`'s learner. Those that SB3's SAC has too mean the same."""

    gamma: Annotated[Number, Field(gt=0, lt=1)] | Auto = "auto"
    """The discount of the action values. "auto" is from 0.95 to 0.995, by the episodes' lengths."""
    learning_rate: Positive = 1e-3
    """Of every network."""
    batch_size: Annotated[Whole, Field(ge=1, le=65_536)] = 128
    """The steps in the minibatch of an update."""
    buffer_size: Annotated[Whole, Field(ge=100, le=10**9)] = 1_000_000
    """The most steps that the replay buffer holds. Memory is taken only for those of the run."""
    learning_starts: Count | Auto = "auto"
    """The steps before the first update. They have random actions, which for a Box are held for a random time, or
    those of `warmup_policy`. "auto" is a twentieth of the run, and at most 2,000."""
    updates_per_step: Annotated[Number, Field(gt=0, le=100)] | Auto = "auto"
    """The updates of the critics for each step of the env. "auto" gives a run about 200,000 in all, but from 0.5 to
    4 for each step."""
    n_steps: Annotated[Whole, Field(ge=1, le=100)] | Auto = "auto"
    """The steps of the n-step returns. "auto" is from 1 to 5, by the horizon and the actions' dimensions."""
    tau: Fraction = 0.005
    """The fraction of the way that a target network moves in an update."""
    target_entropy: Number | Auto = "auto"
    """The entropy that the entropy coefficient is tuned for. "auto" falls over the run."""


class OffPolicySettings(DualSettings, SoftActorCriticSettings):
    """All of `OffPolicyARCPO`'s keywords."""

    @model_validator(mode="after")
    def _tunes_its_temperature(self) -> Self:
        if (self.temperature, self.final_temperature) != ("auto", "auto"):
            raise ValueError("OffPolicyARCPO tunes its temperature: set target_entropy in its place")
        return self


class DualKeywords(TypedDict, total=False):
    """The fields of `DualSettings`, in the form that editors and type checkers complete."""

    dual: Literal["arcpo", "pdo", "pid"]
    schedule: Literal["scale-free", "paper"]
    step_size: float | Auto
    average_weight: float | Auto
    search_weight: float | Auto
    regularization: float
    multiplier_bound: float
    lead: float | Auto
    paper_scale: float
    paper_horizon: int
    temperature: float | Auto
    final_temperature: float | Auto
    margin: float | Auto
    cost_discount: float
    round_episodes: int | Auto
    round_steps: int | Auto
    max_members: int


class ARCPOKeywords(DualKeywords, total=False):
    """The same for `ARCPOSettings`."""

    gamma: float | Auto
    gae_lambda: float | Auto
    n_steps: int | Auto
    max_kl: float
    kl_decay: float
    cg_steps: int
    cg_damping: float
    fisher_share: float
    learning_rate: float
    learning_rate_decay: float
    critic_epochs: int
    critic_batch: int | Auto
    normalize_observations: bool
    look_ahead: bool
    adaptive_kl: bool


class OffPolicyKeywords(DualKeywords, total=False):
    """The same for `OffPolicySettings`."""

    gamma: float | Auto
    learning_rate: float
    batch_size: int
    buffer_size: int
    learning_starts: int | Auto
    updates_per_step: float | Auto
    n_steps: int | Auto
    tau: float
    target_entropy: float | Auto


Class = TypeVar("Class", bound=type)


def spell_out(settings_class: type[Settings]) -> Callable[[Class], Class]:
    """A class decorator, so that `help()` shows each keyword in place of `**settings`, with its default and meaning.

    `:param settings:` must be the last entry of the class's docstring.
    """

    def decorate(cls: Class) -> Class:
        constructor = vars(cls)["__init__"]
        signature = inspect.signature(constructor)
        parameters = [each for each in signature.parameters.values() if each.name != "settings"]
        lines = [inspect.cleandoc(cls.__doc__ or "").partition("\n:param settings:")[0]]
        for name, field in settings_class.model_fields.items():
            parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default))
            lines.append(textwrap.fill(f":param {name}: {field.description}", 110, subsequent_indent="    "))
        constructor.__signature__ = signature.replace(parameters=parameters)
        cls.__doc__ = "\n".join(lines)
        return cls

    return decorate


def annealed(start: float, end: float, progress: float) -> float:
    """A geometric path from `start` to `end` as `progress` goes from 0 to 1."""
    return start * (end / start) ** min(progress, 1.0) if start else 0.0
