"""The settings of the duals and of the learner. Importing them does not load torch."""

import difflib
import reprlib
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

MAX_EPISODES = 10**7


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("input should be a number")
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(gt=0, le=1)]
Count = Annotated[Whole, Field(ge=1, le=10**7)]
Auto = Literal["auto"]


def unknown_name(name: str, known: list[str], kind: str = "setting") -> str:
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)
    return f"unknown {kind} {reprlib.repr(name)}" + (f"; did you mean {nearest[0]!r}?" if nearest else "")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; found {reprlib.repr(value)}")


def check_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, Real) and 0 < value < float("inf")):
            raise ValueError(f"{name} must be a positive number, found {reprlib.repr(value)}")


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def checked(cls, values: dict[str, Any]) -> Self:
        """Validate `values`; the first fault becomes a one-line ValueError."""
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
    """Keywords of both `ARCPOCallback` and `ARCPO`. The manual's API page explains each."""

    dual: Literal["arcpo", "pdo", "pid"] = "arcpo"
    schedule: Literal["scale-free", "paper"] = "scale-free"
    step_size: Positive | Auto = "auto"
    average_weight: Share | Auto = "auto"
    search_weight: Share | Auto = "auto"
    regularization: NotNegative = 1e-4
    multiplier_bound: Annotated[float, Field(gt=0)] = 1000.0
    lead: NotNegative | Auto = "auto"
    output_gain: NotNegative = 0.0
    paper_scale: Share = 1.0
    paper_horizon: Count = 45
    temperature: NotNegative | Auto = "auto"
    final_temperature: NotNegative | Auto = "auto"
    margin: Annotated[Number, Field(ge=0, lt=1)] | Auto = "auto"
    cost_discount: Share = 1.0
    round_episodes: Count | Auto = "auto"
    round_steps: Count | Auto = "auto"
    max_members: Annotated[Whole, Field(ge=2, le=1024)] = 32

    @model_validator(mode="after")
    def _temperature_falls_geometrically(self) -> Self:
        if self.final_temperature == 0 and self.temperature != 0:
            raise ValueError("final_temperature can be 0 only if temperature is 0: it falls geometrically")
        return self


class LearnerSettings(Settings):
    """Keywords of `ARCPO`'s TRPO learner."""

    gamma: Share | Auto = "auto"
    gae_lambda: Annotated[Number, Field(ge=0, le=1)] | Auto = "auto"
    n_steps: Count | Auto = "auto"
    max_kl: Positive = 0.03
    kl_decay: Share = 0.2
    cg_steps: Annotated[Whole, Field(ge=1, le=1000)] = 10
    cg_damping: Positive = 0.03
    fisher_share: Share = 0.25
    learning_rate: Positive = 2e-3
    learning_rate_decay: Share = 0.2
    critic_epochs: Annotated[Whole, Field(ge=1, le=1000)] = 4
    critic_batch: Count | Auto = "auto"
    normalize_observations: bool = True
    look_ahead: bool = True
    adaptive_kl: bool = True


class ARCPOSettings(DualSettings, LearnerSettings):
    """All of `ARCPO`'s keywords."""


def annealed(start: float, end: float, progress: float) -> float:
    """A geometric path from `start` to `end` as `progress` goes from 0 to 1."""
    return start * (end / start) ** min(progress, 1.0) if start else 0.0
