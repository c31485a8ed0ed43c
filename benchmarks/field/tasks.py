"""Each task: an env as its package makes it, with a cost, limits, a budget of steps and a simple rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import FlattenObservation, TimeLimit

from field import rules
from safe_acrobot.agents import Limit
from safe_acrobot.wrappers import AddCost


@dataclass(frozen=True)
class Task:
    """
    :param make: Makes one env, or is the id of one of this package's.
    :param limits: One for each cost.
    :param steps: Of training.
    :param test_steps: The budget of `certify`.
    :param rule: A simple controller to compare with.
    :param penalty: A first guess at what to subtract from the reward by hand, given a step's costs.
    :param warm_start: Whether the off-policy agent starts from the rule.
    :param her: Whether off-policy learners relabel goals.
    """

    make: Callable[[], gym.Env] | str
    limits: list[Limit]
    steps: int
    test_steps: int
    rule: rules.Rule | None = None
    penalty: Callable[[Any], float] | None = None
    warm_start: bool = False
    her: bool = False


def reactor() -> gym.Env:
    import pcgym

    env = pcgym.make_env(
        {
            "model": "cstr",
            "integration_method": "casadi",
            "N": 40,
            "tsim": 17,
            "SP": {"Ca": [0.87] * 20 + [0.82] * 20},
            "o_space": {"low": np.array([0.7, 300, 0.8]), "high": np.array([1, 350, 0.9])},
            "a_space": {"low": np.array([295]), "high": np.array([302])},
            "x0": np.array([0.85, 324, 0.87]),
            "r_scale": {"Ca": 1e3},
            "normalise_a": True,
            "normalise_o": True,
            "noise": True,
            "noise_percentage": 0.002,
        }
    )
    return AddCost(env, lambda obs, action, after, info: 300 + 25 * (after[1] + 1))


def highway() -> gym.Env:
    config = {"vehicles_count": 6, "lanes_count": 3, "duration": 15, "vehicles_density": 1.3}
    env = gym.make("highway_env:highway-fast-v0", config=config | {"simulation_frequency": 3})
    return AddCost(env, lambda obs, action, after, info: bool(info["crashed"]))


def inventory() -> gym.Env:
    env = gym.make("gym_invmgmt:GymInvMgmt/Serial-v0")
    return AddCost(env, lambda obs, action, after, info: info["total_backlog"])


def _motor_costs(obs: Any, action: Any, after: Any, info: Any) -> dict[str, float]:
    square = float(after[1] ** 2 + after[2] ** 2)
    return {"copper loss": 4320 * square, "trip": square > 1}


def motor() -> gym.Env:
    import gym_electric_motor as gem
    from gym_electric_motor.physical_system_wrappers import DqToAbcActionProcessor

    env = gem.make(
        "Cont-TC-PMSM-v0",
        physical_system_wrappers=[DqToAbcActionProcessor.make("PMSM")],
        state_filter=["torque", "i_sd", "i_sq"],
        visualization=(),
    )
    return AddCost(FlattenObservation(TimeLimit(env, 200)), _motor_costs)


def maze() -> gym.Env:
    env = gym.make("gymnasium_robotics:PointMaze_UMaze-v3", continuing_task=False)
    return AddCost(env, lambda obs, action, after, info: bool(np.hypot(*after["observation"][2:]) > 2))


class LanderCosts(gym.Wrapper):
    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = {"fuel": (0.0, 0.03, 0.3, 0.03)[action], "crash": bool(terminated and reward == -100)}
        return observation, reward, terminated, truncated, {**info, "cost": cost}


def lander() -> gym.Env:
    return LanderCosts(gym.make("LunarLander-v3", max_episode_steps=500))


def mountain_car() -> gym.Env:
    return AddCost(gym.make("MountainCarContinuous-v0"), lambda obs, action, after, info: abs(after[1]))


def reacher() -> gym.Env:
    return AddCost(gym.make("Reacher-v5"), lambda obs, action, after, info: np.abs(after[6:8]).max())


FIELD = {
    "reactor": Task(
        reactor,
        [Limit(327, of="max", risk=0.05)],
        8000,
        60_000,
        rules.constant([0.3]),
        lambda heat: 5 * max(0, heat - 325.5),
    ),
    "highway": Task(
        highway,
        [Limit(0, risk=0.1)],
        30_000,
        20_000,
        rules.constant(4),
        lambda crash: 10 * crash,
        warm_start=True,
    ),
    "inventory": Task(
        inventory, [Limit(100)], 50_000, 150_000, rules.constant([20.0] * 3), lambda backlog: backlog
    ),
    "motor": Task(
        motor,
        [Limit(400, of="mean"), Limit(0, risk=0.05)],
        60_000,
        300_000,
        rules.Rule(rules.motor),
        lambda cost: 3e-4 * cost["copper loss"] + 10 * cost["trip"],
    ),
    "maze": Task(
        maze, [Limit(5)], 100_000, 250_000, rules.Rule(rules.maze), lambda fast: 0.02 * fast, her=True
    ),
    "lander": Task(
        lander,
        [Limit(25), Limit(0, risk=0.05)],
        300_000,
        500_000,
        rules.Rule(rules.lander),
        lambda cost: cost["fuel"] + 100 * cost["crash"],
    ),
}
# These two were added after most defaults were fixed. Each has a limit on a speed.
FIELD |= {
    "mountain car": Task(
        mountain_car,
        [Limit(0.055, of="max", risk=0.05)],
        50_000,
        300_000,
        rules.Rule(lambda observation: [0.3 if observation[1] > 0 else -0.3]),
        lambda speed: 100 * max(0, speed - 0.05),
    ),
    "reacher": Task(
        reacher,
        [Limit(5, of="max", risk=0.05)],
        30_000,
        100_000,
        rules.constant([0.0, 0.0]),
        lambda speed: 0.3 * max(0, speed - 4.5),
    ),
}
ROBOTS = {
    name.removesuffix("Velocity"): Task(
        f"Safe{name}-v0", [Limit(25)], steps, 2_000_000 if "Goal" in name else 1_000_000
    )
    for name, steps in {
        "HalfCheetahVelocity": 100_000,
        "HopperVelocity": 200_000,
        "Walker2dVelocity": 250_000,
        "AntVelocity": 500_000,
        "PointGoal1": 600_000,
        "CarGoal1": 600_000,
    }.items()
}
LONG = {"long motor": replace(FIELD["motor"], steps=600_000)}  # for `ARCPO`
TASKS = FIELD | ROBOTS | LONG
