"""A run's settings: a preset, then a TOML file, then flags. They are checked before any work starts."""

import io
import json
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import BeforeValidator, Field, model_validator

from safe_acrobot.agents.constraints.limits import DEFAULT_EPISODES, Limits, default_episodes, stored_limits
from safe_acrobot.agents.settings import (
    MAX_EPISODES,
    ARCPOSettings,
    Auto,
    LearnerSettings,
    NotNegative,
    Number,
    Positive,
    Whole,
    check_choice,
)
from safe_acrobot.agents.storage import FORMAT_VERSION, migrations
from safe_acrobot.wrappers.layout import as_numbers

MAX_CONFIG_BYTES = 1_000_000
MAX_ENVS = 65_536
MAX_WORKERS = 256
MAX_ROLLOUT = 20_000_000
PRESETS = {"quick": ["quick"], "best": ["quick", "best"], "paper": ["paper"]}  # each is these files, in turn
PRESET_FILES = Path(__file__).parent.parent / "presets"
ALGORITHMS = "arcpo", "off-policy", "ppo", "a2c", "trpo", "sac", "td3", "ddpg", "dqn"
SHARED_WITH_SB3 = "gamma", "gae_lambda", "n_steps", "learning_rate"
SET_BY_THE_RUN = "policy", "env", "seed", "verbose", "tensorboard_log", "_init_setup_model"


def _limits(value: Any) -> Any:
    if value == "auto":
        return value
    one_table = isinstance(value, dict) and value.keys() & {"at_most", "at_least"}
    given = value if isinstance(value, list) else value.values() if isinstance(value, dict) else [value]
    if not one_table and any(isinstance(limit, bool | str) for limit in given):
        raise ValueError("input should be numbers or tables such as {at_most = 1}, one for each cost")
    return stored_limits(value)


def _max_costs(value: Any) -> Any:
    if value is None:
        return value
    given = value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
    if any(isinstance(limit, bool | str) for limit in given):
        raise ValueError("input should be numbers, one for each cost")
    numbers = as_numbers(value, "max_cost").tolist()
    return dict(zip(value, numbers, strict=True)) if isinstance(value, dict) else numbers


Layers = Annotated[list[Annotated[Whole, Field(ge=1, le=4096)]], Field(max_length=8)]


class RunConfig(ARCPOSettings):
    """The settings of a run. docs/runs.md explains those that are not keywords of `ARCPO`."""

    env: str = "SafeAcrobot-v0"
    preset: str = "quick"
    algo: str = "arcpo"
    limits: Annotated[list[Any] | dict[str, Any] | Auto, BeforeValidator(_limits)] = "auto"
    max_cost: Annotated[list[float] | dict[str, float] | None, BeforeValidator(_max_costs)] = None
    limit_range: dict[str, list[Number]] | None = None
    cost_key: str | list[str] = "cost"
    steps: Annotated[Whole, Field(ge=1, le=10**12)] = 300_000
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    num_envs: Annotated[Whole, Field(ge=1, le=MAX_ENVS)] | Auto = "auto"
    env_workers: Annotated[Whole, Field(ge=1, le=MAX_WORKERS)] | None = None
    episodes: Annotated[Whole, Field(ge=2, le=MAX_EPISODES)] = DEFAULT_EPISODES
    max_steps: Annotated[Whole, Field(ge=1, le=10**12)] | None = None
    hidden: Layers | Auto = "auto"
    critic_hidden: Layers | Auto = "auto"
    activation: Literal["tanh", "relu", "auto"] = "auto"
    init_gain: Positive = 1.0
    vec_normalize: bool = False
    threads: Annotated[Whole, Field(ge=1, le=256)] = 1
    checkpoint_seconds: NotNegative = 5.0
    env_kwargs: dict[str, Any] = {}
    algo_kwargs: dict[str, Any] = {}

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        check_choice("algo", self.algo, ALGORITHMS)
        if self.limit_range is not None and [len(ends) for ends in self.limit_range.values()] != [2]:
            raise ValueError("limit_range takes one cost's name and its two ends, as in {cost = [10, 100]}")
        if self.algo == "arcpo" and self.algo_kwargs:
            raise ValueError("algo_kwargs is for the other algorithms; arcpo's settings are top-level keys")
        if taken := [name for name in SET_BY_THE_RUN if name in self.algo_kwargs]:
            raise ValueError(f"algo_kwargs cannot hold {taken[0]}, which the run sets itself")
        if self.env_workers and self.num_envs not in ("auto", self.env_workers):
            raise ValueError(
                f"each of the {self.env_workers} env_workers steps one env, so num_envs cannot be {self.num_envs}"
            )
        steps = self.algo_kwargs.get("n_steps", self.n_steps)
        if isinstance(steps, int) and steps * (1 if self.num_envs == "auto" else self.num_envs) > MAX_ROLLOUT:
            raise ValueError(
                f"n_steps times num_envs is past the limit of {MAX_ROLLOUT:,} steps in a rollout"
            )
        return self

    @property
    def cost_limits(self) -> list[Any] | dict[str, Any] | None:
        """None for the env's own."""
        return None if self.limits == "auto" else self.limits

    def values(self) -> dict[str, Any]:
        """A config that repeats the run, with the run's own keys first."""
        unused = None if self.algo == "arcpo" else set(LearnerSettings.model_fields)
        values = self.model_dump(exclude=unused, exclude_none=True)
        return {name: values[name] for name in sorted(values, key=ARCPOSettings.model_fields.__contains__)}

    def toml(self) -> str:
        return tomli_w.dumps(self.values())


def _special_character(text: str, error: str) -> str:
    """Text pasted from a web page may have a no-break space or a curly quote where the parser stopped."""
    place = re.search(r"line (\d+), column (\d+)\)$", error)
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    return "" if found.isascii() else f", which is a {unicodedata.name(found, 'special character').lower()}"


def read_toml(path: Path) -> dict[str, Any]:
    """In UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and any line ending."""
    with open(path, "rb") as file:
        data = file.read(MAX_CONFIG_BYTES + 1)
    if len(data) > MAX_CONFIG_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_CONFIG_BYTES:,} bytes for a config")
    text = io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), "replace").read()
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_special_character(text, str(error))}") from None
    # A legacy encoding does no harm in a comment, but guessing it could change a name.
    if "\N{REPLACEMENT CHARACTER}" in repr(values):
        raise ValueError(
            f"{path} has text in an encoding that cannot be told from the file: save it as UTF-8"
        )
    return values


def assignment(text: str) -> dict[str, Any]:
    """`--set`'s NAME=VALUE. A value that is not TOML is text, and `a.b=1` sets a key of a table."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE, found {text!r}")
    return nested(name, parsed(value))


def parsed(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
    except (ValueError, RecursionError):
        return text


def nested(name: str, value: object) -> dict[str, Any]:
    head, dot, rest = name.partition(".")
    return {head: nested(rest, value) if dot else value}


def merged(*layers: dict[str, Any]) -> dict[str, Any]:
    """Later layers win, key by key within tables."""
    result: dict[str, Any] = {}
    for layer in layers:
        for name, value in layer.items():
            both = isinstance(value, dict) and isinstance(result.get(name), dict)
            result[name] = merged(result[name], value) if both else value
    return result


def resolve(given: dict[str, Any], first_format: int = FORMAT_VERSION) -> RunConfig:
    """`given`, over its preset. A preset has a table for any env, and tables for ARCPO on particular ones.

    :param given: The user's settings.
    :param first_format: With an earlier one, the defaults and presets are those of that format.
    """
    preset = given.get("preset", "quick")
    algo = given.get("algo", "arcpo")
    check_choice("preset", preset, tuple(PRESETS))
    check_choice("algo", algo, ALGORITHMS)
    tables = merged(*(read_toml(PRESET_FILES / f"{name}.toml") for name in PRESETS[preset]))
    env = str(given.get("env", "SafeAcrobot-v0")).removeprefix("safe_acrobot:")
    if first_format > 4 and f"{env}-v0" in tables:  # Gymnasium takes an id without its version
        env += "-v0"
    tables = migrations.preset_tables(tables, first_format)
    layers = [migrations.run_defaults(first_format), tables["any"]]
    if env in tables:
        layers += [tables["acrobot"], tables[env]] if algo == "arcpo" else [tables["acrobot-sb3"]]
    if given.get("env_workers"):
        layers.append({"num_envs": "auto"})
    if algo != "arcpo":
        given = dict(given)
        for name in [name for name in given if name in LearnerSettings.model_fields]:
            if name not in SHARED_WITH_SB3:
                raise ValueError(f"{name} is a setting of arcpo; {algo}'s own go in algo_kwargs")
            LearnerSettings.checked({name: given[name]})
            if (value := given.pop(name)) != "auto":
                given = merged({"algo_kwargs": {name: value}}, given)
    config = RunConfig.checked(merged(*layers, given))
    if "episodes" in given or first_format <= 4:
        return config
    least = DEFAULT_EPISODES if config.cost_limits is None else default_episodes(Limits(config.cost_limits))
    return config.model_copy(
        update={"episodes": MAX_EPISODES if config.max_steps else max(config.episodes, least)}
    )
