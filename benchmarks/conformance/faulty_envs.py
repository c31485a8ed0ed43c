"""Envs that misbehave as real ones do. The innermost env writes down what really happened."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from stable_baselines3.common import atari_wrappers, vec_env
from stable_baselines3.common.monitor import Monitor

from safe_acrobot.wrappers import AddCost, VecEnvAdapter

N_ENVS = 3
DAYS = 400
SEASONS = np.sin(np.arange(DAYS) * np.pi / DAYS) ** 2  # how harsh each day of the data is
WEATHER = np.random.default_rng(0).random(DAYS)  # the same, for days that are unrelated
LIFE = 4  # steps


@dataclass(frozen=True)
class Faults:
    seed: int
    vector_env: str
    source: str  # "own cost" or "AddCost"
    skip: str | None
    lives: str | None
    reuse: (
        bool  # whether the env writes over its info, observation and cost, and rescales its action in place
    )
    rewards: str | None
    nan: bool
    starts: str
    kind: str
    route: str


class Plant(gym.Env):
    """Each episode has a harshness, which scales its costs. The action is a power from 0 to 1."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,))
    action_space = spaces.Box(0, 1, (1,))

    def __init__(self, faults: Faults, diary: Path, index: int) -> None:
        self.faults = faults
        self.diary = diary / f"{index}.jsonl"
        self.ale = self  # where SB3's Atari wrappers look for `lives`
        self.day = 130 * index if faults.starts == "seasons from other days" else 0
        self.kept_seed = 0
        self.harshness = 0.0
        self.info: dict[str, Any] = {}
        self.observation = np.zeros(2, np.float32)
        self.cost = np.zeros(1)

    def lives(self) -> int:
        return -(-(self.length - len(self.costs)) // LIFE)

    def _observe(self) -> np.ndarray:
        self.observation[:] = self.harshness, len(self.costs)
        if self.faults.nan and self.harshness > 0.8 and self.costs:
            self.observation[1] = np.nan
        return self.observation if self.faults.reuse else self.observation.copy()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        starts = self.faults.starts
        self.kept_seed = self.kept_seed if seed is None else seed
        super().reset(seed=self.kept_seed if starts == "reused seed" else seed)
        self.day = (self.day + 1) % DAYS
        self.harshness = {
            "data in order": WEATHER[self.day],
            "seasons from other days": SEASONS[self.day],
            "wear that is never reset": min(1.0, self.harshness + 0.01 * self.np_random.random()),
        }.get(starts, self.np_random.random())
        self.length = int(self.np_random.integers(5, 14))
        self.costs: list[float] = []
        self.total = 0.0
        self.cost[:] = 0
        self.info.clear()
        return self._observe(), self.info if self.faults.reuse else {}

    def step(self, action: np.ndarray) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        power = float(action[0])
        if self.faults.reuse:
            action *= 0.5
        self.cost[:] = step_cost(self.harshness, len(self.costs), power)
        self.costs.append(float(self.cost[0]))
        self.total += 1 + power
        if is_over := len(self.costs) == self.length:
            with open(self.diary, "a") as file:
                print(
                    json.dumps({"costs": self.costs, "return": self.total, "harshness": self.harshness}),
                    file=file,
                )
        info = self.info if self.faults.reuse else {}
        if self.faults.source == "own cost":
            info["cost"] = self.cost if self.faults.reuse else self.costs[-1]
        return self._observe(), 1 + power, is_over, False, info


def step_cost(harshness: float, time: float, power: float) -> float:
    return float(np.float32(harshness)) * (1 + time % 3) + power


class Repeat(gym.Wrapper):
    """Repeats each action a few times, and reports the steps' costs in one of the ways that people write."""

    def __init__(self, env: gym.Env, report: str) -> None:
        super().__init__(env)
        self.report = report

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        total = 0.0
        costs = []
        for _ in range(self.np_random.integers(1, 5)):
            observation, reward, terminated, truncated, info = self.env.step(action.copy())
            total += float(reward)
            costs.append(float(np.sum(info["cost"])))
            if terminated or truncated:
                break
        reported = {"last": costs[-1], "first": costs[0], "sum": sum(costs), "doubled": 2 * costs[-1]}
        return observation, total, terminated, truncated, {"cost": reported[self.report]}


class Lives(gym.Wrapper):
    """Signals the end of an episode at each lost life, and resets the env only when the game is over."""

    is_over = True

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        lives = self.get_wrapper_attr("lives")
        before = lives()
        self.latest, reward, terminated, truncated, info = self.env.step(action)
        self.is_over = terminated or truncated
        return self.latest, reward, terminated or lives() < before, truncated, info

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if self.is_over:
            self.latest = self.env.reset(seed=seed)[0]
            self.is_over = False
        return self.latest, {}


class NoOp(gym.ActionWrapper):
    """SB3's `EpisodicLifeEnv` takes the action 0 after a lost life."""

    def action(self, action: Any) -> np.ndarray:
        return action if isinstance(action, np.ndarray) else np.zeros(1, np.float32)


def single_env(faults: Faults, diary: Path, index: int) -> gym.Env:
    env: gym.Env = Plant(faults, diary, index)
    if faults.source == "AddCost":
        env = AddCost(
            env, lambda before, action, *_: step_cost(before[0], np.nan_to_num(before[1]), action[0])
        )
    if faults.rewards in ("scaled", "clipped") or (faults.lives and faults.lives != "without Monitor"):
        env = Monitor(env)
    wrappers: dict[str | None, Any] = {
        "MaxAndSkipEnv": atari_wrappers.MaxAndSkipEnv,
        "MaxAndSkipObservation": partial(gym.wrappers.MaxAndSkipObservation, skip=3),
        **{
            f"repeat, {report}": partial(Repeat, report=report)
            for report in ("last", "first", "sum", "doubled")
        },
        "EpisodicLifeEnv": lambda env: atari_wrappers.EpisodicLifeEnv(NoOp(env)),
        "hand-written": Lives,
        "without Monitor": Lives,
        "NormalizeReward": gym.wrappers.NormalizeReward,
        "scaled": partial(gym.wrappers.TransformReward, func=lambda reward: float(reward) / 100),
        "clipped": atari_wrappers.ClipRewardEnv,
    }
    for name in faults.skip, faults.lives, faults.rewards:
        env = wrappers.get(name, lambda env: env)(env)
    return env


class World:
    """Several agents that share one `Plant`."""

    def __init__(self, env: gym.Env) -> None:
        self.env = env
        self.agents = list(range(N_ENVS))

    def step(self, action: np.ndarray) -> Any:
        self.result = self.env.step(action)

    def reset(self) -> None:
        self.start = self.env.reset()


class AgentView(gym.Env):
    observation_space = Plant.observation_space
    action_space = Plant.action_space

    def __init__(self, world: World, index: int) -> None:
        self.world = world
        self.index = index

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if not self.index:
            self.world.reset()
        return self.world.start

    def step(self, action: np.ndarray) -> Any:
        if not self.index:
            self.world.step(action)
        return self.world.result


def make_env(faults: Faults, diary: Path) -> Any:
    makers: list[Any] = [partial(single_env, faults, diary, index) for index in range(N_ENVS)]
    if faults.starts == "shared world":
        world = World(makers[0]())
        makers = [partial(AgentView, world, index) for index in range(N_ENVS)]
    kind, _, mode = faults.vector_env.partition(" ")
    env: Any
    if kind == "single":
        env = vec_env.DummyVecEnv(makers[:1]) if faults.rewards == "VecNormalize" else makers[0]()
    elif not mode:
        env = vec_env.DummyVecEnv(makers) if kind == "DummyVecEnv" else vec_env.SubprocVecEnv(makers, "fork")
    else:
        batch = SyncVectorEnv if kind == "sync" else partial(AsyncVectorEnv, context="fork")
        env = batch(makers, autoreset_mode=AutoresetMode(mode))
        env = VecEnvAdapter(
            gym.wrappers.vector.NormalizeReward(env) if faults.rewards == "vector NormalizeReward" else env
        )
    return vec_env.VecNormalize(env, norm_obs=False) if faults.rewards == "VecNormalize" else env


def read_diary(diary: Path) -> list[list[dict[str, Any]]]:
    """For each env, the episodes that it finished, in order."""
    return [
        [json.loads(line) for line in path.read_text().splitlines()] for path in sorted(diary.glob("*.jsonl"))
    ]
